"""The versioned documents that are stored, or that pass between the operator and pods.

In the order of a job's life: `probing` (a request to measure), `profile`, `plan`, `attempt`, then `roster`.
`weight_source` is a part of checkpoints.
"""
