"""What the steps of a reconcile take and return. Nothing here touches the cluster.

Read `decision`, then `view`, which applies decisions to a job, and `endings`, the decisions that end an attempt.
`notes` is what the operator remembers between reconciles, and `owner` names a job's objects.
"""
