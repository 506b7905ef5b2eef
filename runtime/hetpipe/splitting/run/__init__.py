"""Runs one stage's part of the model.

`eager_stage` calls the user's code for a whole model, and `graph_stage` runs the layers of a cut one.
`joint_metrics` is for metrics that need more than one pass through the stages.
"""
