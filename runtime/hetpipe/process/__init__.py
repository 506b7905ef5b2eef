"""Starts, watches and ends one training process, in a pod or under `hetpipe run`."""
