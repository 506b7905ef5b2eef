"""The steps of a reconcile, one file for each policy."""
