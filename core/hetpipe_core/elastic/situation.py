"""What the policy is told."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import Membership, Outcome, stages_by_name
from hetpipe_core.formats.plan import PLAN_VERSION, Plan, StagePlan, WorkerPlan
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Inventory

if TYPE_CHECKING:
    from hetpipe_core.planner import Links

Workers = dict[int, WorkerPlan]
"""By number."""


class CardId(NamedTuple):
    """A card, as far as a process can ask for it. The cards of one node may share their resource."""

    node: str
    resource: str | None


class PolicyTimes(NamedTuple):
    """In seconds."""

    settle: float = 5
    """From a change in the free cards to the answer, so that cards which come together are planned together."""
    slow: float = 20
    """How long a stage must stay slow before its worker is replaced."""
    back_off: float = 30
    """How long a card that keeps failing is left out at first. It doubles with each further failure."""
    slow_back_off: float = 300
    """The same for a slow card."""
    longest_back_off: float = 3600
    probation: float = 120
    """A card that works for this long has its failures forgotten."""
    restart: float = 120
    """The least age of an attempt that is given up for a faster plan. It doubles with each such restart."""
    review: float = 300
    """How soon unused cards are looked at again when only their nodes' free CPU and RAM have changed."""


@dataclass(frozen=True)
class Situation:
    """An elastic attempt, as its supervisor sees it."""

    spec: JobSpec
    plan: Plan
    """Of the newest roster, or else of the attempt."""
    membership: Membership
    inventory: Inventory
    """What a new attempt would be offered, so the job's own cards, CPU and RAM count as free."""
    profile: Profile | None
    """Without one, members can only leave."""
    now: float
    ended: Mapping[str, Outcome] = field(default_factory=dict)
    target: int | None = None
    """The most devices that the job may have for now."""
    wanted: Collection[CardId] | None = None
    """The cards that count when the job shrinks to its target. Unset, all do."""
    seconds_left: float | None = None
    """Of training, at the present speed."""
    may_restart: bool = True
    """False for a job that keeps no checkpoints."""
    links: "Links | None" = None
    extra_headroom: float = 0.0
    coordinator_nodes: Collection[str] | None = None
    plan_version: int = PLAN_VERSION
    times: PolicyTimes = field(default_factory=PolicyTimes)

    @property
    def most_devices(self) -> int | None:
        target = None if self.target is None else max(self.target, self.spec.devices.min)
        return min(filter(None, (self.spec.devices.max, target)), default=None)

    @property
    def stages(self) -> dict[str, StagePlan]:
        return stages_by_name(self.plan)


def card_of(stage: StagePlan) -> CardId:
    return CardId(stage.node, stage.resource)


def device_count(workers: Workers) -> int:
    return sum(len(worker.stages) for worker in workers.values())


def describe_card(stage: StagePlan) -> str:
    """Such as `RTX 3060 on node-2`, or `RTX 3060 (cuda:1) on local`."""
    index = f" ({stage.resource})" if (stage.resource or "").startswith("cuda:") else ""
    return f"{stage.product or ('GPU' if stage.resource else 'CPU')}{index} on {stage.node}"
