"""The process that trains one stage of one worker.

Read `training` (the loop), `step` and `passes` (forward and backward), `weights`, `updates` (what becomes of a
gradient), then `replica` and `exchange` (the servers). `main` puts them together, and `state` makes checkpoints.
"""
