"""Runs a job as processes on this machine.

Start with `job`. It gets a plan from `planning`, and runs it through `launcher`, which starts each `child`.
"""
