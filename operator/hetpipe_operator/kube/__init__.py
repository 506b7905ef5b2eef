"""What any operator needs. Nothing here knows about jobs.

`connection` finds the cluster, `informer` follows a resource, `lease` elects a leader and `workqueue` orders the work.
The requests themselves are in `hetpipe_core.kube_api`.
"""
