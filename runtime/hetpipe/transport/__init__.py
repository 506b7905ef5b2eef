"""Carries messages between the processes of one attempt, over torch.distributed.

Read `wire` (the bytes), `link` (two processes), `mesh` (all of them), `wiring` (which links), then `heartbeat` and
`control`. `staging`, `nccl` and `turns` are the CUDA path.
"""
