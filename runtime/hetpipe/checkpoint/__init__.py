"""The output folder: checkpoints and results. Only server 0 and the CLI touch it.

Read `format`, then `writer` and `reader`, `folder` (who may write, and what stays), and `results`.
"""
