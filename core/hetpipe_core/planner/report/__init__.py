"""Writes out the planner's answer.

`assembly` makes the plan, with its `explanation` and `notes`. `all_reduce` predicts plain data parallelism for
comparison. `refusal` says why there is no plan, and `shortage` what the job lacks.
"""
