"""Checks before training that the cut model computes what the user's own code does.

Start with `comparison`, which runs both by `piecewise`. `optimizer` and `microbatches` are further checks.
"""
