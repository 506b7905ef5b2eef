"""The plan: which device trains which layers, and how workers share their updates.

The model's trainable weights form one flat vector, in the order of the layers that own them. A stage therefore owns
one span of it, and a server a list of spans.
"""

from typing import Any, NamedTuple

from pydantic import Field

from hetpipe_core.api.job import (
    Compression,
    DeviceKind,
    JobSpec,
    Merge,
    Mode,
    Policy,
    ServerPlacement,
    Sync,
    WeightVersion,
)
from hetpipe_core.formats.profile import Division
from hetpipe_core.record import Record, added, check_format_version

PLAN_VERSION = 2
"""The newest format. A plan has version 2 only if release 1 would misread it: with blocks, microbatches, compression
or the isotropic merge."""

Span = tuple[int, int]
"""Positions in the flat vector of trainable weights: from the first up to, not including, the second."""


class StageForecast(Record):
    """What the planner expects of a stage. Times are for one minibatch, with all its microbatches."""

    first_layer_name: str
    last_layer_name: str
    card_mib: int | None
    """The memory that its card was taken to have."""
    busy: float
    """The share of the time in which it computes."""
    forward_seconds: float
    backward_seconds: float
    """With any recomputation, and under WSP with the optimizer step."""
    send_seconds: float
    """To the next stage. The gradient takes as long to come back."""
    update_seconds: float = added(default=0.0)
    """Of `backward_seconds`, on a WSP worker with microbatches: the optimizer step that follows the last of them."""


class StagePlan(Record):
    node: str
    product: str | None
    first_layer: int
    last_layer: int
    memory_mib: int
    """The predicted peak on the device."""
    span: Span
    recompute: bool = False
    slowdown: float = 1.0
    """An emulated device takes this many times the CPU time that it used."""
    resource: str | None = None
    """The extended resource that its pod requests, such as nvidia.com/gpu."""
    image: str | None = None
    """Set when `devices.overrides` gives its card another image."""
    cpu_millis: int = 0
    ram_mib: int = 0
    forecast: StageForecast | None = None


class WorkerPlan(Record):
    batch_size: int
    stages: list[StagePlan] = Field(min_length=1)
    microbatches: int = added(default=1, ge=1)
    """The parts in which each minibatch passes. With several, `Plan.in_flight` does not apply to this worker."""
    number: int | None = added(default=None, ge=0)
    """It names the worker's processes for their whole life. Unset, it is the worker's place in the plan."""


class ServerPlan(Record):
    """Server 0 also coordinates the job and is the only process that touches the output folder."""

    node: str
    shard: list[Span]
    cpu_millis: int = 0
    ram_mib: int = 0
    number: int | None = added(default=None, ge=0)
    """It names the server for its whole life. Unset, it is the server's place in the plan."""


class MergeRule(NamedTuple):
    """What becomes of the workers' steps on their way into the shared weights. A job keeps the one it began with."""

    merge: Merge
    compression: Compression


FIRST_RULE = MergeRule("average", "none")
"""Release 1's default, and that of synchronous mode."""


class SyncPlan(Record):
    """`spec.sync` and `spec.clipNorm` with every default resolved."""

    mode: Mode
    wave_length: int
    clock_distance: int
    merge: Merge
    weight_version: WeightVersion
    clip_norm: float
    samples_per_wave: int
    """Of all workers together. In synchronous mode this is the batch of one optimizer step, which later plans of the
    job keep, so it may be less than the wave has room for."""
    staggered: bool = False
    """Whether the weights are pushed a fragment at a time throughout the wave, and not all at its end."""
    compression: Compression = added(default="none")

    @property
    def rule(self) -> MergeRule:
        return MergeRule(self.merge, self.compression)

    @property
    def suits_release_1(self) -> bool:
        return self.merge != "isotropic" and self.compression == "none"


def resolve_sync(spec: JobSpec, wave_length: int, samples_per_wave: int, plan_version: int = PLAN_VERSION) -> SyncPlan:
    """With a `plan_version` of 1, the defaults are those that release 1 can run."""
    wsp = spec.sync.mode == "wsp"
    merge, compression = _default_rule(spec.sync) if wsp and plan_version > 1 else FIRST_RULE
    return SyncPlan(
        mode=spec.sync.mode,
        wave_length=wave_length,
        clock_distance=(spec.sync.clock_distance or 0) if wsp else 0,
        merge=(spec.sync.merge or merge) if wsp else "average",
        compression=spec.sync.compression or compression,
        weight_version=(spec.sync.weight_version or "predicted") if wsp else "newest",
        clip_norm=float(wsp) if spec.clip_norm is None else spec.clip_norm,
        samples_per_wave=samples_per_wave,
        staggered=wsp and spec.sync.merge != "sum" and spec.sync.weight_version != "uniform",
    )


def _default_rule(sync: Sync) -> MergeRule:
    """The isotropic merge takes a longer step, which is known to be safe only if merges land soon."""
    lands_late = bool(sync.clock_distance) or sync.weight_version == "uniform"
    return MergeRule("average" if lands_late else "isotropic", "int4")


def keep_rule(spec: JobSpec, earlier: MergeRule | None) -> JobSpec:
    """The spec to plan with for a job that began under this rule. What the spec itself sets comes first."""
    if earlier is None or spec.sync.mode != "wsp":
        return spec
    kept = {"merge": spec.sync.merge or earlier.merge, "compression": spec.sync.compression or earlier.compression}
    return spec.model_copy(update={"sync": spec.sync.model_copy(update=kept)})


class Alternative(Record):
    name: str
    """A policy, or allReduce for plain data parallelism on the cards that hold the whole model."""
    devices: int
    samples_per_second: float | None
    """None if it does not fit."""


class Explanation(Record):
    """Why the plan is what it is. Processes need none of it."""

    model: str
    policy: Policy
    server_placement: ServerPlacement
    bottleneck: str
    wave_seconds: float
    exchange_seconds: float
    cross_node_bytes: int
    """Activations, gradients and the exchange, per minibatch."""
    effective_batch: int
    """The samples of all workers for each optimizer step of one."""
    optimizer_steps: int | None
    """Of each worker, over the whole job. None if the profile does not give the size of the data."""
    alternatives: list[Alternative]
    notes: list[str]
    """What was estimated or assumed, and which cards were left out."""


class Plan(Record):
    format_version: int = 1
    device_kind: DeviceKind
    in_flight: int
    samples_per_second: float
    """Predicted."""
    sync: SyncPlan
    workers: list[WorkerPlan] = Field(min_length=1)
    """Their batch sizes add up to `spec.batchSize` times their number."""
    servers: list[ServerPlan] = Field(min_length=1)
    """At most one a node. Their shards cover the flat vector once. A lone worker exchanges nothing."""
    explanation: Explanation | None = None
    division: Division = added(default="operators")
    """The division to which its layer numbers refer."""
    check_microbatches: bool = added(default=False)
    """Whether the stages must check at start that a minibatch's parts give the whole's loss and gradients."""
    checkpoint_mib: int | None = added(default=None)
    """The predicted size of one checkpoint."""

    @property
    def saves_every_optimizer(self) -> bool:
        """Whether a checkpoint holds each worker's optimizer state, and not only the first one's.

        That serves only to resume exactly. WSP repeats exactly only if every minibatch waits for the one before it to
        be merged; otherwise the weights depend on when each merge arrives.
        """
        return self.sync.mode == "wsp" and self.sync.wave_length == 1 and self.sync.clock_distance == 0

    @property
    def workers_by_number(self) -> dict[int, WorkerPlan]:
        return {place if each.number is None else each.number: each for place, each in enumerate(self.workers)}

    @property
    def servers_by_number(self) -> dict[int, ServerPlan]:
        return {place if each.number is None else each.number: each for place, each in enumerate(self.servers)}

    def under_rule(self, spec: JobSpec, earlier: MergeRule) -> "Plan":
        """This plan for a job that began under that rule, which its planner may not have known."""
        rule = resolve_sync(keep_rule(spec, earlier), 1, 1).rule
        staggered = self.sync.staggered and rule.merge != "sum"
        sync = self.sync.model_copy(update={**rule._asdict(), "staggered": staggered})
        version = self.format_version if sync.suits_release_1 else max(self.format_version, 2)
        return self.model_copy(update={"sync": sync, "format_version": version})

    def place_of(self, worker: int) -> int:
        """The index in `workers` of the worker with this number."""
        return list(self.workers_by_number).index(worker)

    @property
    def layer_count(self) -> int:
        return self.workers[0].stages[-1].last_layer + 1

    @property
    def trainable_values(self) -> int:
        return self.workers[0].stages[-1].span[1]

    @property
    def stages(self) -> list[StagePlan]:
        return [stage for worker in self.workers for stage in worker.stages]


def read_plan(document: dict[str, Any]) -> Plan:
    check_format_version("plan", document.get("formatVersion"), PLAN_VERSION)
    return Plan.model_validate(document)
