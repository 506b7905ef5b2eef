"""What the operator's pods run.

`train` is a stage or a server, with `output` for its log and `termination` for its outcome. `profile` measures a model
and `link` the network, and both answer the operator through `serving`. `files` serves `hetpipe fetch` and `logs`.
"""
