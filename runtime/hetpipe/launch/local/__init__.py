"""Runs a job as processes on this machine.

Start with `job`. It gets a plan from `planning` (which uses `inputs`, `profile_cache` and `resuming`), and hands it
to the `supervisor`, which answers losses. Each attempt runs through `launcher`, which starts each `child` from the
`fork_server`. Meanwhile `job` watches `stopping` and feeds `display`. `hetpipe.run` is in `call`. It starts `called`,
and hands over a notebook's task through `pickled`.
"""
