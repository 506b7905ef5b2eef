"""A parameter server: it merges the workers' pushes for its shard of the weights, and sends the result back.

Read `shard`. `main` makes a new one for each generation.
"""
