"""Runs a job as processes on this machine.

Start with `job`. It gets a plan from `planning` (which uses `inputs`, `profile_cache` and `resuming`), and runs it
through `launcher`, which starts each `child` from the `fork_server`. Meanwhile it watches `stopping` and feeds
`display`. `hetpipe.run` is in `call`. It starts `called`, and hands over a notebook's task through `pickled`.
"""
