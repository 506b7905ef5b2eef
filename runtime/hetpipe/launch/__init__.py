"""Starts the processes of an attempt.

`process` is what each of them runs, and `server` is a server's part of that. `local` starts them on this machine, and
`pod` holds the commands of pods.
"""
