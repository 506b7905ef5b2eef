"""Sets up the libraries' PowerSGD and Streaming DiLoCo, alike for a lockstep run and for real processes."""

import importlib
import sys
from itertools import accumulate
from types import SimpleNamespace

import torch
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState

UNCOMPRESSED_STEPS = 2
"""The fewest that torch allows. Its default of 1,000 is longer than a whole run."""
LOCAL_SHARE = 0.5
"""Of a worker's weights when a merged fragment lands, as in the Streaming DiLoCo paper."""


def from_torchft(module):
    """torchft 0.2 imports a class that OpenTelemetry has since dropped, for telemetry that is off by default."""
    sys.modules.setdefault("torchft.otel", SimpleNamespace(setup_logger=lambda name: None))
    return importlib.import_module(f"torchft.{module}")


def power_sgd_state(group, rank):
    return PowerSGDState(
        group,
        matrix_approximation_rank=rank,
        start_powerSGD_iter=UNCOMPRESSED_STEPS,
        orthogonalization_epsilon=1e-8,
        batch_tensors_with_same_shape=True,
    )


def halves(model):
    """The Sequential as two fragments of about equal weights."""
    sums = list(accumulate(sum(parameter.numel() for parameter in module.parameters()) for module in model))
    cut = min(range(1, len(model)), key=lambda index: abs(2 * sums[index - 1] - sums[-1]))
    return [model[:cut], model[cut:]]


def streaming_diloco(manager, model, optimizer, peer, **options):
    """While it is entered, it acts after each of the optimizer's steps."""
    fragments = halves(model)
    outer = [
        torch.optim.SGD(fragment.parameters(), peer.outer_rate, peer.outer_momentum, nesterov=peer.outer_momentum > 0)
        for fragment in fragments
    ]
    timing = {"sync_every": peer.period, "fragment_sync_delay": peer.delay, "fragment_update_alpha": LOCAL_SHARE}
    return from_torchft("local_sgd").DiLoCo(manager, fragments, optimizer, outer, **timing, **options)
