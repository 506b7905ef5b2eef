"""Decides when a job starts, and on which cards.

Start with `admission`. After the `preflight`, it finds `candidates` from the cluster's `usage` and `volumes`, passes
the `gate` (which is open, or `kueue`), waits its turn in the `queue`, asks `planning`, and records the result in
`commitment`. The queue holds `tickets`, `sharing` has running jobs give cards to them, and `room` keeps
CPU and RAM with each card. `autoscaling` asks for cards that do not exist yet.
"""
