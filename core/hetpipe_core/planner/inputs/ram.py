"""What stages and servers need of their nodes' RAM."""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import resolve_sync
from hetpipe_core.formats.profile import Profile
from hetpipe_core.planner.inputs.sizes import MIB, Sizes, Vector

TORCH_BYTES = 350 * MIB
CUDA_HOST_BYTES = 1536 * MIB
"""The RAM of a process that has loaded CUDA's libraries."""
TRACKER_BYTES = 300 * MIB
"""Each entry of `spec.report` is a process beside server 0."""
RESULT_BYTES = 64 * MIB
"""Server 0's buffers while it writes checkpoints and the result."""
RAM_MARGIN = 1.15


class RamModel:
    """Every figure includes a margin for the allocator."""

    def __init__(self, spec: JobSpec, profile: Profile, sizes: Sizes, plan_version: int) -> None:
        self._spec, self._sizes = spec, sizes
        self._snapshot_copies = 1 + profile.optimizer_copies + (spec.ema is not None)
        self._sync = resolve_sync(spec, 1, 1, plan_version)
        self._for_release_1 = plan_version == 1
        self._encodes = self._sync.compression != "none"
        self._shard_copies = self._sync.clock_distance + 3 + self._encodes
        on_gpus = spec.devices.kind == "gpu"
        self.loaders = spec.loader_processes or int(on_gpus and not self._for_release_1)
        """The processes that load data for each worker. A GPU's minibatches are always loaded ahead."""

        self._model_bytes = sum(layer.parameter_bytes for layer in profile.layers)
        libraries = CUDA_HOST_BYTES if on_gpus else TORCH_BYTES
        unmeasured = libraries + self._model_bytes * self._for_release_1
        self._startup = float((profile.startup_mib or 0) * MIB or unmeasured)
        # A task that builds its weights in memory has them all at start-up, and its stage then frees the others'.
        built = self._model_bytes if self._for_release_1 else sizes.in_no_file
        was_built = self._for_release_1 or self._startup - built > TORCH_BYTES / 2
        self._resident = max(libraries, self._startup - built * was_built)

    def of_stage(self, start: int, end: int, exchanging: bool, device_bytes: float, saves: bool) -> float:
        """The larger of its peaks at start-up and in training.

        `device_bytes` are those of its device's tensors that lie in RAM. A stage that `saves` checkpoints copies its
        state first, so that training can go on.
        """
        sizes = self._sizes
        trainable = sizes.trainable.item(end) - sizes.trainable.item(start)
        training = self._resident + device_bytes + exchanging * self._exchange_copies() * trainable
        training += sizes.originals.item(end) - sizes.originals.item(start)
        snapshot = self._snapshot_copies * trainable
        if self._for_release_1:
            training += snapshot + sizes.frozen.item(end) - sizes.frozen.item(start)
            snapshot = 0
        elif self._spec.devices.kind == "emulated" and device_bytes:
            training -= sizes.mapped.item(end) - sizes.mapped.item(start)
        loaders = self.loaders * TORCH_BYTES if start == 0 else 0
        # A snapshot is a few large buffers of known size, and needs no margin.
        return max(RAM_MARGIN * self._startup, RAM_MARGIN * training + saves * snapshot) + RAM_MARGIN * loaders

    def by_position(self) -> Vector:
        """Running sums of what the layers add to a stage that saves checkpoints, beside their device's tensors."""
        trainable, exchanging = self._sizes.trainable, (self._spec.plan.workers or 1) > 1
        buffers = self._sizes.originals + exchanging * self._exchange_copies() * trainable
        if self._for_release_1:
            return RAM_MARGIN * (buffers + self._snapshot_copies * trainable + self._sizes.frozen)
        return RAM_MARGIN * buffers + self._snapshot_copies * trainable

    def of_smallest_stage(self) -> float:
        return self.of_stage(1, 1, exchanging=False, device_bytes=0, saves=False)

    def of_server(self, shard_bytes: float, passing_bytes: float, coordinator: bool) -> float:
        base = self._of_coordinator() if coordinator else TORCH_BYTES
        return RAM_MARGIN * (base + self._shard_copies * shard_bytes + passing_bytes)

    def _of_coordinator(self) -> float:
        """At the end it runs the task's function again, for `Task.save`."""
        if self._for_release_1:
            return self._startup + 2 * self._model_bytes  # the checkpoint's weights, and their bytes for the file
        trackers = len(self._spec.report or ()) * TRACKER_BYTES
        return max(self._startup, TORCH_BYTES) + min(RESULT_BYTES, 2 * self._model_bytes) + trackers

    def _exchange_copies(self) -> int:
        """Pushes and pulls that are under way, and under WSP the weights at the start of the wave.

        Compression adds the rounding errors and the weights as last pulled, and reshaping alone the steps as sent.
        """
        if self._for_release_1:
            return self._sync.clock_distance + 4
        plain = 2 if self._sync.mode == "synchronous" else self._sync.clock_distance + 4
        return plain + (2 if self._encodes else self._sync.merge == "isotropic")
