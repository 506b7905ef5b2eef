"""Leads an attempt from server 0: who takes part, and when to train, evaluate, checkpoint and end.

Start with `coordinator`, which talks through `members`. `course` follows the job through its `waves`, and `progress`
keeps count. `joining` starts workers, with `agreement` and `resuming`, and `changes` deals with those that leave.
`intervals` and `criterion` say what is due, and `checkpoints` has `saving` take one.
"""
