"""Leads an attempt from server 0: when to train, evaluate, checkpoint and end.

Start with `coordinator`. It talks through `members`, joins reports in `waves`, and keeps count in `progress`.
`agreement` and `resuming` start an attempt, `intervals` and `criterion` say what is due, and `saving`
takes checkpoints.
"""
