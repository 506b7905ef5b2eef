"""The devices, the links and the workload that every contender gets."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from benchmarks.testbed.curves import scored_every
from benchmarks.testbed.network import Network, enter
from hetpipe_core.api.job import JobSpec

SPEEDS = {"v": 30, "r": 28, "g": 14, "q": 11}
"""By node, after the paper's TITAN V, TITAN RTX, GeForce RTX 2060 and Quadro P4000."""
PAYLOAD_SHARE = 0.95
"""Of a link's rate, after the packets' headers."""


class Device(NamedTuple):
    node: str
    slowdown: float = 1.0
    memory_mib: int = 8192
    card: int | None = None
    """Its CUDA index, if it is real."""

    @property
    def torch_device(self):
        return torch.device("cpu" if self.card is None else f"cuda:{self.card}")


class Lesson(NamedTuple):
    """Training to its end, in place of a timed stretch."""

    samples: int
    lr: float
    seed: int


def emulated_devices(slowdown):
    fastest = max(SPEEDS.values())
    return tuple(Device(node, slowdown * fastest / speed) for node, speed in SPEEDS.items() for _ in range(2))


def real_devices():
    return tuple(Device("local", card=card) for card in range(torch.cuda.device_count()))


@dataclass(frozen=True)
class Bed:
    devices: tuple[Device, ...]
    model: str
    batch_size: int = 32
    bits_per_second: float | None = None
    seconds: float = 10
    """How long a contender is timed for, after it has warmed up."""
    lesson: Lesson | None = None
    base: str | None = None
    """The file of the weights that are fine-tuned."""
    network: Network | None = None

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def emulated(self):
        return self.devices[0].card is None

    def at_full_speed(self):
        return self.but(devices=tuple(device._replace(slowdown=1.0) for device in self.devices), bits_per_second=None)

    def spec(self, **fields):
        """Without a lesson the learning rate is 0, which costs the same time as any other and never diverges."""
        lesson = self.lesson
        args, length = {"model": self.model, "lr": 0.0}, {"epochs": 100}
        if self.base:
            args["base"] = self.base
        if lesson:
            args |= {"lr": lesson.lr, "scored": True}
            evaluation = {"everyMinibatches": scored_every(self.model) // self.batch_size}
            length = {"minibatches": lesson.samples // self.batch_size, "seed": lesson.seed, "evaluation": evaluation}
        return JobSpec.model_validate(
            {
                "task": "benchmarks.testbed.models:task",
                "args": args,
                "batchSize": self.batch_size,
                "devices": {"kind": "emulated" if self.emulated else "gpu"},
                "network": {"betweenNodesGbps": self.bits_per_second and self.bits_per_second * PAYLOAD_SHARE / 1e9},
                **length,
                **fields,
            }
        )

    @contextmanager
    def wired(self):
        """The bed with a network of its own. Real GPUs share this machine, and need none."""
        if not self.emulated:
            yield self
            return
        with Network(list(dict.fromkeys(device.node for device in self.devices))).built() as network:
            if self.bits_per_second:
                network.shape(self.bits_per_second)
            yield self.but(network=network)

    def enter(self, node):
        if self.network:
            enter(self.network.namespace(node))

    def sent_bytes(self):
        return self.network.sent_bytes() if self.network else 0

    def address(self, node):
        return self.network.address(node) if self.network else "127.0.0.1"
