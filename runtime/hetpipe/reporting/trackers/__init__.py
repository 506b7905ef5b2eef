"""Sends a job's history to TensorBoard, MLflow and W&B.

Each tracker's library runs in a process of its own, so it can be slow, hang or crash at no cost to training.
In server 0, `group` holds one `feed` for each such process. `sender` is the process, and drives one of the `clients`.
"""
