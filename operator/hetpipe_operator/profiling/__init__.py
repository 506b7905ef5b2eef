"""Has a job's model and the nodes' links measured, and remembers the results.

Read `coverage` (what is still unmeasured), `rounds`, `links`, then `cache`.
"""
