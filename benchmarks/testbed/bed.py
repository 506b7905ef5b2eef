"""The devices, the links and the workload that every contender gets."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from benchmarks.testbed.network import Network, enter
from hetpipe_core.job import JobSpec

SPEEDS = {"v": 30, "r": 28, "g": 14, "q": 11}
"""By node, after the paper's TITAN V, TITAN RTX, GeForce RTX 2060 and Quadro P4000."""
CLIP_NORM = 1.0


class Device(NamedTuple):
    node: str
    slowdown: float = 1.0
    memory_mib: int = 8192
    card: int | None = None
    """Its CUDA index, if it is real."""

    @property
    def torch_device(self):
        return torch.device("cpu" if self.card is None else f"cuda:{self.card}")


class Point(NamedTuple):
    """A moment of a run. Its seconds leave out evaluations."""

    samples: int
    seconds: float


def emulated_devices(slowdown):
    fastest = max(SPEEDS.values())
    return tuple(Device(node, slowdown * fastest / speed) for node, speed in SPEEDS.items() for _ in range(2))


def real_devices():
    return tuple(Device("local", card=card) for card in range(torch.cuda.device_count()))


@dataclass(frozen=True)
class Bed:
    devices: tuple[Device, ...]
    network: Network | None
    """None for real GPUs, which share this machine."""
    model: str
    batch_size: int = 32
    bits_per_second: float | None = None
    seconds: float = 10
    """How long a contender is timed for, after it has warmed up."""

    def but(self, **changes):
        return replace(self, **changes)

    def spec(self, **fields):
        """The learning rate is 0, which costs the same time as any other and never diverges."""
        return JobSpec.model_validate(
            {
                "task": "benchmarks.testbed.models:task",
                "args": {"model": self.model, "lr": 0.0},
                "batchSize": self.batch_size,
                "epochs": 100,
                "devices": {"kind": "emulated" if self.network else "gpu"},
                "network": {"betweenNodesGbps": self.bits_per_second and self.bits_per_second * 0.95 / 1e9},
                **fields,
            }
        )

    def enter(self, node):
        if self.network:
            enter(self.network.namespace(node))

    def address(self, node):
        return self.network.address(node) if self.network else "127.0.0.1"


def speed(points):
    (first, began), (last, ended) = points[0], points[-1]
    return (last - first) / (ended - began)
