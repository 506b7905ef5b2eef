"""HetPipe against other ways to train on mixed devices. docs/benchmarks.md has the method.

Read `bed` and `models` for the setting, `ours` and `peers` for the contenders, `workload` for what is recorded under
which version, and `headline` for the main run. Each of the longer parts in `__main__` has a module of its own.
"""
