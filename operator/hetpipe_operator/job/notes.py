"""What the operator remembers about a job between reconciles, beside its status."""

import time
from dataclasses import dataclass, field

from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Object
from hetpipe_operator.job.decision import Wait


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

    def forget_attempt_state(self) -> None:
        self.first_seen.clear()
        self.reported.clear()
        self.starved = False
