"""What a stage keeps on its device, and what stages and servers keep in RAM."""

from typing import NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import resolve_sync
from hetpipe_core.formats.profile import Profile
from hetpipe_core.planner.inputs.sizes import MIB, Sizes, Vector
from hetpipe_core.wsp.rules import Rules

TORCH_BYTES = 350 * MIB
CUDA_HOST_BYTES = 1536 * MIB
"""The RAM of a process that has loaded CUDA's libraries."""
RAM_MARGIN = 1.15


class Role(NamedTuple):
    """All about a stage's place in the job that changes its memory."""

    copies: float
    """Of its trainable weights."""
    held: int
    queued: int


class Terms(NamedTuple):
    """The stage between positions i and j takes `end[j] - start[i]` bytes."""

    start: Vector
    end: Vector


class MemoryModel:
    def __init__(self, spec: JobSpec, profile: Profile, sizes: Sizes) -> None:
        self._spec, self._sizes, self._optimizer_copies = spec, sizes, profile.optimizer_copies
        self._sync = resolve_sync(spec, 1, 1)
        self._roles: dict[tuple[int, int, bool], list[Role]] = {}
        self._terms: dict[tuple[Role, bool], tuple[Terms, Terms]] = {}
        model_bytes = sum(layer.parameter_bytes for layer in profile.layers)
        libraries = CUDA_HOST_BYTES if spec.devices.kind == "gpu" else TORCH_BYTES
        self.startup_bytes = float((profile.startup_mib or 0) * MIB or libraries + model_bytes)
        self._resident = max(libraries, self.startup_bytes - model_bytes)

    def roles(self, stages: int, in_flight: int, exchanging: bool) -> list[Role]:
        key = stages, in_flight, exchanging
        if key not in self._roles:
            self._roles[key] = [self._role(stage, *key) for stage in range(stages)]
        return self._roles[key]

    def _role(self, stage: int, stages: int, in_flight: int, exchanging: bool) -> Role:
        held = Rules(in_flight, in_flight).held(stage, stages)
        copies = 2 + self._optimizer_copies  # weights, gradients and optimizer state
        if self._sync.mode == "synchronous" or exchanging:
            copies += 1  # the gradient's accumulator, or the weights at the start of the wave
        if self._sync.mode == "wsp" and in_flight > 1:
            if stage < stages - 1:
                copies += held + (self._sync.weight_version == "predicted")
            if stage > 0 and self._sync.weight_version == "uniform":
                copies += in_flight
        return Role(copies, held, in_flight)

    def linear(self, role: Role, recompute: bool) -> tuple[Terms, Terms]:
        """The fixed bytes, and the bytes for each sample of the batch."""
        if (role, recompute) not in self._terms:
            sizes = self._sizes
            weights = sizes.frozen + role.copies * sizes.trainable
            activations = sizes.stored * (1 if recompute else role.held)
            inputs = role.queued + (role.held if recompute else 0)
            self._terms[role, recompute] = (
                Terms(weights - (role.queued + role.held) * sizes.tied, weights + sizes.tied),
                Terms(activations - inputs * sizes.crossing, activations + sizes.crossing),
            )
        return self._terms[role, recompute]

    def terms(self, role: Role, recompute: bool, batch: int) -> Terms:
        fixed, each = self.linear(role, recompute)
        return Terms(fixed.start + batch * each.start, fixed.end + batch * each.end)

    def device_bytes(self, role: Role, recompute: bool, batch: int, start: int, end: int) -> float:
        fixed, each = self.linear(role, recompute)
        return (fixed.end.item(end) + batch * each.end.item(end)) - (
            fixed.start.item(start) + batch * each.start.item(start)
        )

    def stage_ram(self, start: int, end: int, exchanging: bool, device_bytes: float) -> float:
        """The peak of start-up, when the whole model is built, and of training with a checkpoint under way."""
        trainable = self._sizes.trainable.item(end) - self._sizes.trainable.item(start)
        frozen = self._sizes.frozen.item(end) - self._sizes.frozen.item(start)
        buffers = (self._sync.clock_distance + 4) * trainable if exchanging else 0
        training = self._resident + buffers + frozen + (1 + self._optimizer_copies) * trainable
        if self._spec.devices.kind != "gpu":
            training += device_bytes
        loaders = self._spec.loader_processes * TORCH_BYTES if start == 0 else 0
        return RAM_MARGIN * (max(self.startup_bytes, training) + loaders)

    def server_ram(self, shard_bytes: float, passing_bytes: float, coordinator: bool) -> float:
        """Server 0 builds the whole model at the end, to save it."""
        base = self.startup_bytes if coordinator else TORCH_BYTES
        return RAM_MARGIN * (base + (self._sync.clock_distance + 3) * shard_bytes + passing_bytes)
