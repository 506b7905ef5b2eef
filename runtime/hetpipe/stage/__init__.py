"""The process that trains one stage of one worker.

Read `training` (the loop), `passes` (forward and backward), `updates` (what becomes of a gradient), then `replica` and
`exchange` (the servers). `main` builds them all.
"""
