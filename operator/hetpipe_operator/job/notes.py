"""What the operator remembers about a job between reconciles, beside its status."""

import time
from dataclasses import dataclass, field

from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Object
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.kube.workqueue import Key


@dataclass
class Notes:
    """Caches and timers. Losing them, as a restart of the operator does, costs only time."""

    uid: str
    dry_run: tuple[object, Object] | None = None
    """What a dry run of its pods was made for, and what the cluster added to them."""
    orders: tuple[str, Attempt | Probing] | None = None
    """The attempt's orders, with their digest."""
    first_seen: dict[str, float] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)
    """The measuring pods whose reports are in the cache."""
    avoided: set[str] = field(default_factory=set)
    """Nodes on which one of its pods did not start."""
    starved: bool = False
    """What was free did not suffice, so it keeps all that it can use from later jobs, not only `devices.max`."""
    too_few: int = 0
    """How many cards it was last offered in vain. It asks running jobs for theirs only if that would bring more."""
    probing: tuple[str, Probing] | None = None
    """The orders of the profile pods that run beside its training, with their digest."""
    refusals: dict[str, str] = field(default_factory=dict)
    """By process, why the cluster will not create a joiner's pod."""
    refused_revision: int | None = None
    """The roster whose ConfigMap an event has reported as refused."""
    considered: tuple[object, float] | None = None
    """What the policy last found no change for, and until when that holds on the monotonic clock."""
    declined: dict[tuple[str, str], int] | None = None
    """The free cards that it last had no use for."""
    withheld: tuple[Key, int] | None = None
    """A waiting job, and the number of devices below which this one proved unable to go for it."""
    fits_idle: int | None = None
    """A hash of the cluster and job for which it last proved to fit once the cluster is idle."""
    cannot_fit: tuple[int, Wait] | None = None
    """A like hash for which it last proved not to, and why."""

    def seconds_since(self, what: str) -> float:
        """Since this operator first asked about `what` in the attempt's present state."""
        now = time.monotonic()
        return now - self.first_seen.setdefault(what, now)

    def seconds_left(self, what: str, seconds: float) -> float:
        return max(0.0, seconds - self.seconds_since(what))

    def forget_process(self, name: str) -> None:
        self.refusals.pop(name, None)
        for timer in ("ended", "obstacle"):
            self.first_seen.pop(f"{timer} {name}", None)

    def forget_attempt_state(self) -> None:
        self.first_seen.clear()
        self.reported.clear()
        self.refusals.clear()
        self.starved, self.too_few = False, 0
        self.considered = self.declined = self.withheld = self.refused_revision = None
