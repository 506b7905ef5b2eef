"""Imported by the fork server, so that no process of a run has to read the data or import the peers again."""

import torch

from benchmarks.testbed import data_parallel, models, ours, pipelining, transfers  # noqa: F401

torch.set_num_threads(1)
models.images()
models.texts()
