"""Writes out the planner's answer.

`assembly` makes the plan and `explanation` its notes. `all_reduce` predicts plain data parallelism for comparison, and
`refusal` says why there is no plan.
"""
