"""The names of the files in a job's output folder."""

import re

OWNER_FILE = "owner.json"
PLAN_FILE = "plan.json"
SUMMARY_FILE = "summary.json"
MODEL_FILE = "model.safetensors"
EMA_FILE = "model-ema.safetensors"
BEST_FILE = "model-best.safetensors"
LOGS = "logs"
CHECKPOINTS = "checkpoints"
BEST_MARK_FILE = "best.json"
"""Says which checkpoint has the best evaluation."""

STATE_FILE = "checkpoint.json"
SUMS_FILE = "SHA256SUMS"
CHECKPOINT_NAME = re.compile(r"([0-9]+)(?:-\w+)?")
"""A number. In object storage a suffix keeps apart the checkpoints of two attempts, as nothing can be renamed."""

DRAFT = ".partial-"
"""Starts the name of whatever is still being written on a disk."""
