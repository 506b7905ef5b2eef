"""Checks before training that the cut model computes what the user's own code does.

Start with `comparison`.
"""
