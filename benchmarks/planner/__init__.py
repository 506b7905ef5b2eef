"""How good, how quick and how accurate the planner is. Run `python -m benchmarks.planner`."""
