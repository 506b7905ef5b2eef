"""Starts, watches and ends the pods of an attempt.

Read `orders`, `launch`, then `training` and `profile_round`, which watch the two kinds of attempt. `verdict` says why
one ended, `lessons` what the next plan does about it, and `draining` lets go of its pods.
"""
