"""Proves the GPU path on a machine with one card and no network: `python -m hetpipe.gpu_check`.

Read `correctness` and `costs` (the checks), then `bench` (runs their jobs), `plain_loop`, `tasks` and `probe`.
"""
