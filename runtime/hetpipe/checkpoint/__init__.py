"""The output folder: checkpoints and results. Only server 0 and the CLI touch it."""
