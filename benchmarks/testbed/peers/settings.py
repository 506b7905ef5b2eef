"""The peers' names, and what can be tuned about each."""

from typing import NamedTuple

DDP, BY_SPEED, ACCUMULATING = "DDP", "DDP, batches by speed", "DDP, accumulating"
FP16, POWER_SGD = "DDP, fp16 hook", "DDP, PowerSGD"
LOCAL_SGD, DILOCO = "local SGD", "Streaming DiLoCo"
EQUAL_CUTS, CUTS_BY_SPEED = PIPELINES = "1F1B, equal cuts", "1F1B, cuts by speed"


class Peer(NamedTuple):
    name: str
    rate: float = 0.0
    """The learning rate."""
    period: int = 1
    """Each device's minibatches between two exchanges of a weight."""
    length: int = 1
    """Of the run and its schedule, as a multiple of the usual samples."""
    rank: int = 0
    """Of PowerSGD's approximation."""
    outer_rate: float = 0.0
    outer_momentum: float = 0.0
    delay: int = 0
    """The minibatches that DiLoCo trains on while a fragment travels."""
    buckets: int = 8
    """DDP's default buckets of 25 MB would each hold one of these models whole, and so overlap nothing."""

    @property
    def settings(self):
        """Those that differ from the defaults, in words."""
        changed = ((name, value) for name, value in self._asdict().items() if value != self._field_defaults.get(name))
        return ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in changed if name != "name")


def _by_name(*peers):
    return {peer.name: peer for peer in peers}


TUNED = {
    "gpt": _by_name(
        Peer(DILOCO, 0.0125, period=16, length=2, outer_rate=1.0, outer_momentum=0.5, delay=2),
        Peer(LOCAL_SGD, 0.0125, period=32, length=2),
        Peer(POWER_SGD, 0.0125, rank=8),
        Peer(FP16, 0.0125),
        Peer(DDP, 0.0125),
    ),
    "vgg": _by_name(
        Peer(DILOCO, 0.1, period=8, outer_rate=1.0, outer_momentum=0.5, delay=2),
        Peer(LOCAL_SGD, 0.2, period=8),
        Peer(POWER_SGD, 0.1, rank=4),
        Peer(FP16, 0.1),
        Peer(DDP, 0.1),
    ),
    "full": _by_name(Peer(DDP, 0.0125)),
    "lora": _by_name(Peer(DDP, 0.05)),
}
"""The best settings known for each task. `--parts tune` looks for better ones."""
