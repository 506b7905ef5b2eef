"""Imported by the fork server, so that no process of a run has to read the data or import the peers again."""

from contextlib import suppress

import torch

from benchmarks.testbed import models, ours, transfers, workload  # noqa: F401
from benchmarks.testbed.peers.algorithms import from_torchft

torch.set_num_threads(1)
models.images()
models.texts()
models.prose()
with suppress(ImportError):
    from_torchft("local_sgd")
