"""A parameter server: it merges the workers' pushes for its shard of the weights, and sends the result back.

It is all in `shard`.
"""
