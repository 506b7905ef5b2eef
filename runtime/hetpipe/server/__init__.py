"""The parameter servers, and the coordinator that runs in server 0."""
