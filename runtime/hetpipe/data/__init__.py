"""Turns the task's data into minibatches.

Read `batches` (loading one batch, and taking it apart), then `feed` (a worker's minibatches in order).
"""
