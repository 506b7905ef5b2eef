"""Starts an attempt's processes on this machine, watches them, and leaves none behind."""

import contextlib
import secrets
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from hetpipe.launch.local.child import Child, Throttle, train
from hetpipe.launch.process import Grants
from hetpipe.transport.mesh import listen
from hetpipe_core.api.job import JobSpec
from hetpipe_core.elastic import CardId, ends_attempt, own_fault, places_of
from hetpipe_core.formats.attempt import (
    COORDINATOR,
    Attempt,
    Membership,
    Outcome,
    Progress,
    first_cause,
    process_names,
    stage_ids,
)
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.roster import Roster

LOOPBACK = "127.0.0.1"
CAUSE_SECONDS = 2.0
"""How long a lost peer's own report may lag behind the loss."""
DEPARTURE_SECONDS = 1.0
"""How long a process that has departed may take to end by itself."""
PARTING_SECONDS = 10.0
"""The same for the members of an elastic attempt whose server 0 has ended well."""


def cards_of(spec: JobSpec, plan: Plan) -> dict[str, int]:
    """Each GPU stage's CUDA index, by the stage's name."""
    if spec.devices.kind != "gpu":
        return {}
    stages = zip(stage_ids(plan), plan.stages, strict=True)
    return {str(name): int(str(stage.resource).removeprefix("cuda:")) for name, stage in stages}


class LocalAttempt:
    """A context manager: the processes start on entry, and are gone on exit.

    With `elastic=True` it outlives the loss of a member, and `change` or `follow` gives it other members.
    """

    def __init__(
        self, spec: JobSpec, plan: Plan, out: Path, cards: Mapping[str, int] | None = None, **fields: Any
    ) -> None:
        """`cards` gives each GPU stage its CUDA index, and `fields` are the Attempt's.

        `out` gets the processes' logs, and also the results unless `fields` has another `output_dir`.
        """
        self._out = out.resolve()
        defaults: dict[str, Any] = {
            "output_dir": str(self._out),
            "http_port": None,
            "join_seconds": max(10, spec.network.timeout_seconds),
        }
        self._store = listen(LOOPBACK, 0)
        self._cards = dict(cards or {})
        self.attempt = Attempt(
            token=secrets.token_hex(16),
            spec=spec,
            plan=plan,
            coordinator_host=LOOPBACK,
            store_port=self._store.getsockname()[1],
            **(defaults | fields),
        )
        self.plan, self._revision = plan, 0
        """Of the newest roster."""
        self.children: dict[str, Child] = {}
        """Without those that have both left the roster and ended."""
        self.http_ports: dict[str, int] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.progress = Progress()
        self._places = places_of(plan)
        self._unstarted: list[str] = []
        self._departed_at: dict[str, float] = {}
        self._throttles: dict[str, Throttle] = {}
        self._failed_at: float | None = None

    def __enter__(self) -> "LocalAttempt":
        try:
            with self._store:
                for name in process_names(self.attempt.plan):
                    self._start(name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for child in self.children.values():
            child.kill()
        for child in self.children.values():
            child.close()

    @property
    def membership(self) -> Membership:
        return self.progress.membership or Membership()

    @property
    def is_awaiting_outcomes(self) -> bool:
        """Whether a process that has departed has yet to say why."""
        return any(name not in self.outcomes for name in self._departed_at)

    def stop(self) -> None:
        """Ask the job to checkpoint and end."""
        self.children[COORDINATOR].process.terminate()

    def change(self, plan: Plan) -> None:
        """Follows the next roster, which has this plan."""
        seen = self.membership.forgotten + len(self.membership.departures)
        lost = [name for name in self.children if name in self.outcomes]
        self.follow(Roster(revision=self._revision + 1, plan=plan, lost=lost, seen=seen))

    def follow(self, roster: Roster) -> None:
        """Sends the roster. Each new member starts once those that leave its card have ended."""
        self.plan, self._revision = roster.plan, roster.revision
        self._places |= places_of(roster.plan)
        if self._cards:
            self._cards |= cards_of(self.attempt.spec, roster.plan)
        names = process_names(roster.plan)
        self._unstarted = [name for name in names if name not in self.children and name not in self.outcomes]
        self.children[COORDINATOR].tell(roster)
        self._hand_over_cards()

    def throttle(self, stage: str, factor: float) -> None:
        """Makes this stage's emulated card that many times slower, also for the next process that gets it."""
        self._throttles[stage] = Throttle(factor)
        self.children[stage].tell(self._throttles[stage])

    def wait(self, watch: Callable[[Progress], None] = lambda _: None) -> Outcome:
        """The attempt's outcome: server 0's, or the first cause of a failure."""
        while (outcome := self.poll(0.1)) is None:
            watch(self.progress)
        watch(self.progress)
        return outcome

    def poll(self, seconds: float) -> Outcome | None:
        running = [child for name, child in self.children.items() if name not in self.outcomes]
        wait([*(child.news for child in running), *(child.process.sentinel for child in running)], seconds)
        for child in running:
            for news in child.read():
                if isinstance(news, Outcome):
                    self.outcomes.setdefault(child.name, news)
                else:
                    self.progress = news
        if self.attempt.elastic and self.progress.training:
            self._end_the_departed()
            self._hand_over_cards()
            return self._elastic_outcome()
        cause = first_cause(self.outcomes.values())
        if len(self.outcomes) == len(self.children):
            return cause or self.outcomes[COORDINATOR]
        return self._once_certain(cause)

    def _once_certain(self, cause: Outcome | None) -> Outcome | None:
        if cause is None or (cause.reason == "Stopped" and self.progress.training):
            return None
        return None if cause.reason == "PeerLost" and self._is_within(CAUSE_SECONDS) else cause

    def _is_within(self, seconds: float) -> bool:
        """Of the first sign that the attempt is ending."""
        self._failed_at = self._failed_at or time.monotonic()
        return time.monotonic() < self._failed_at + seconds

    def _elastic_outcome(self) -> Outcome | None:
        if fault := own_fault(self.outcomes):
            return fault
        if not ends_attempt(self.plan, self.membership, self.outcomes):
            return None
        coordinator = self.outcomes.get(COORDINATOR)
        if coordinator and coordinator.reason in ("Succeeded", "Stopped"):
            training = [str(stage) for stage in stage_ids(self.plan) if stage.worker in self.membership.batch_sizes]
            is_parting = not self.outcomes.keys() >= set(training) and self._is_within(PARTING_SECONDS)
            return None if is_parting else coordinator
        if coordinator and coordinator.reason == "Crashed":
            return coordinator
        suspects = {*process_names(self.plan), coordinator and coordinator.culprit}
        ended = [outcome for name, outcome in self.outcomes.items() if name in suspects]
        if coordinator:  # it did not end well, so no member's stop explains that
            ended = [outcome for outcome in ended if outcome.reason != "Stopped"]
        return self._once_certain(first_cause(ended))

    def _end_the_departed(self) -> None:
        """One that is frozen would keep its card for ever."""
        now = time.monotonic()
        for departure in self.membership.departures:
            for name in self.children.keys() & departure.processes - self.outcomes.keys():
                if now < self._departed_at.setdefault(name, now) + DEPARTURE_SECONDS:
                    continue
                self.children[name].kill()
                outcome = Outcome(process=name, reason="Stopped", time=time.time())
                if departure.cause == "lost" and departure.culprit == name:
                    silent = {"reason": "Silent", "culprit": name, "message": departure.message}
                    outcome = outcome.model_copy(update=silent)
                self.outcomes[name] = outcome

    def _hand_over_cards(self) -> None:
        members = set(process_names(self.plan))
        for name in (self.children.keys() - members) & self.outcomes.keys():
            self.children.pop(name).close()
            self.http_ports.pop(name, None)
            self._departed_at.pop(name, None)
        busy = {self._places[name] for name in self.children.keys() - members}
        for name in [name for name in self._unstarted if self._places[name] not in busy]:
            self._unstarted.remove(name)
            self._start(name)
            self._inherit_throttle(name, self._places[name])

    def _inherit_throttle(self, joiner: str, card: CardId) -> None:
        for name in self._throttles.keys() - self.children.keys():
            if self._places[name] == card:
                self.throttle(joiner, self._throttles.pop(name).factor)
                return

    def _start(self, name: str) -> None:
        with contextlib.nullcontext() if self.attempt.http_port is None else listen(LOOPBACK, 0) as http:
            if http is not None:
                self.http_ports[name] = http.getsockname()[1]
            grants = Grants(self._store if name == COORDINATOR else None, http, self._cards.get(name, 0))
            attempt = self.attempt.model_copy(update={"plan": self.plan})
            self.children[name] = Child(name, self._out, train, attempt, name, grants)
