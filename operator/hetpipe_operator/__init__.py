"""The Kubernetes operator. It never imports torch or a job's code.

Read `reconcile`, whose steps lie in `edits`, `lifetime`, `scheduling`, `attempts` and `elastic`, and `job`, which has
what they take and return. `controller` calls it for what `job_watch` and the informers see, and `__main__` starts all.
"""
