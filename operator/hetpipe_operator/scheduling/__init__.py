"""Decides when a job starts, and on which cards.

Start with `admission`. It finds `candidates` from the cluster's `usage`, waits its turn in the `queue`, asks
`planning`, and records the result in `commitment`.
"""
