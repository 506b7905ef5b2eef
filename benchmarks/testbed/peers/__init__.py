"""The other ways to train on mixed devices.

`settings` names them. `lockstep` gives their learning curves in one process, and `lessons` records those. `ranks` runs
them as real processes, for their speed, with the programs in `data_parallel`, `hooks`, `diloco` and `pipelining`.
Both forms set the libraries up by `algorithms`. `fault_tolerant` stands apart, for benchmarks with failures.
"""
