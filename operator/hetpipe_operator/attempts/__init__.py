"""Starts, watches and ends the pods of an attempt.

Read `orders`, `launch`, `training`, `verdict` (why it ended), then `stopping`.
"""
