"""Pure functions from a job and its plan to Kubernetes objects.

Read `pods` (what all pods share) with `resources`, then `training` and `probing`, and `orders`, which joins the two.
`workload` is for Kueue.
"""
