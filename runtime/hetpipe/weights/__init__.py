"""Where a model's tensors are, and how a process gets only those that it needs.

Start with `model_tensors`.
"""
