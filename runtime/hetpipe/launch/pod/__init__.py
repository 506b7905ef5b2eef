"""What the operator's pods run.

`train` is a stage or a server, `profile` measures a model and `link` the network. `files` serves `hetpipe fetch`.
"""
