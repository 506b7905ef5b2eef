"""Keeps a local job training through losses: it follows the policy's rosters, and restarts what they cannot mend."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hetpipe.checkpoint.folder import resume_candidates
from hetpipe.checkpoint.locations import locate
from hetpipe.launch.local.launcher import CAUSE_SECONDS, LocalAttempt, cards_of
from hetpipe.launch.local.planning import Planned
from hetpipe.launch.local.resuming import find_resume_point
from hetpipe_core import elastic
from hetpipe_core.api.job import JobSpec
from hetpipe_core.elastic import PolicyDecision, PolicyState, PolicyTimes, Situation
from hetpipe_core.formats.attempt import Outcome, Progress, process_names
from hetpipe_core.formats.plan import Plan, WorkerPlan

MENDED_BY_A_RESTART = ("Crashed", "Silent", "PeerLost", "UnusableDevice")


class Supervisor:
    """A context manager over a job's attempts, one at a time. Call `poll` until it gives the job's outcome."""

    def __init__(
        self,
        spec: JobSpec,
        planned: Planned,
        out: Path,
        say: Callable[[str], None],
        times: PolicyTimes | None = None,
        **fields: Any,
    ) -> None:
        """`say` gets lines for the user, and `out` and `fields` are as for `LocalAttempt`."""
        self._spec, self._planned, self._out, self._say, self._fields = spec, planned, out, say, fields
        self._times = times or PolicyTimes()
        self._policy_thread = ThreadPoolExecutor(1)
        """Planning takes a second or so, and server 0's reports must be read meanwhile."""
        self._deciding: Future[PolicyDecision] | None = None
        self._is_stopping = False
        self.progress = Progress()
        self.failures = 0
        """Those that have counted against `backoffLimit`."""
        self._workers: dict[int, WorkerPlan] = {}
        self._begin(planned.plan, None)

    def __enter__(self) -> "Supervisor":
        self.attempt.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.attempt.__exit__()
        self._policy_thread.shutdown(wait=False)

    @property
    def plan_of_all_workers(self) -> Plan:
        """With every worker that the job has had."""
        workers = [worker.model_copy(update={"number": number}) for number, worker in self._workers.items()]
        return self._planned.plan.model_copy(update={"workers": workers})

    def stop(self) -> None:
        """Ask the job to checkpoint and end."""
        self._is_stopping = True
        self.attempt.stop()

    def poll(self, seconds: float) -> Outcome | None:
        outcome = self.attempt.poll(min(seconds, 0.02) if self._deciding else seconds)
        if self.attempt.progress.training or not self.progress.training:
            self.progress = self.attempt.progress
        if self._is_stopping:
            return outcome
        if outcome is not None:
            return self._after_attempt(outcome)
        if not self.attempt.progress.training or self._next_plan:
            return None
        self._welcome_joiners()
        if self._deciding is None:
            self._ask_policy()
        elif self._deciding.done():
            decision, self._deciding = self._deciding.result(), None
            return self._obey(decision)
        return None

    def _begin(self, plan: Plan, earlier: PolicyState | None) -> None:
        cards = cards_of(self._spec, plan)
        self.attempt = LocalAttempt(self._spec, plan, self._out, cards, elastic=True, **self._fields)
        self._state = elastic.begin_attempt(plan, time.monotonic(), earlier)
        self._deciding = None
        self._asked_about: object = ([], [], [])
        self._ask_again_at: float | None = time.monotonic() if self._state.troubles else None
        self._next_plan: Plan | None = None
        """Set while the attempt stops to make way for it."""
        self._known_workers = set(plan.workers_by_number)
        self._workers |= plan.workers_by_number
        self._is_waiting = False

    def _after_attempt(self, outcome: Outcome) -> Outcome | None:
        """A job that fails before it has ever trained would most likely fail in the same way again."""
        if not (self._next_plan and outcome.reason == "Stopped"):
            may_restart = outcome.reason in MENDED_BY_A_RESTART and self.progress.training
            if not may_restart or not self._count_failure():
                return outcome
            saved = self.progress.checkpoint_samples
            where = f"the checkpoint after {saved:,} samples" if saved else "the beginning"
            count = f"{self.failures} of {self._spec.backoff_limit}"
            self._say(f"warning: {_with_stack(outcome)}\nRestarting from {where} (restart {count}).")
        self.attempt.__exit__()
        self._begin(self._plan_for_restart(), self._state)
        self.attempt.__enter__()
        return None

    def _plan_for_restart(self) -> Plan:
        """The first plan would bring back the cards that are left out, and a dead one fails the whole start."""
        if self._next_plan and not self._has_pinned_cuts():
            return self._next_plan
        plan, now = self.attempt.plan, time.monotonic()
        if len(plan.stages) < self._spec.devices.min or all(now >= each.until for each in self._state.troubles):
            return self._planned.plan
        workers = [worker.model_copy(update={"number": None}) for worker in plan.workers]
        servers = [server.model_copy(update={"number": None}) for server in plan.servers]
        return plan.model_copy(update={"workers": workers, "servers": servers})

    def _count_failure(self) -> bool:
        """Whether the job may go on."""
        self.failures += 1
        return self.failures <= self._spec.backoff_limit

    def _has_pinned_cuts(self) -> bool:
        attempt = self.attempt.attempt
        earlier = find_resume_point(resume_candidates(locate(attempt.output_dir), attempt.owner, None))
        return bool(earlier and earlier.pinned)

    def _welcome_joiners(self) -> None:
        membership = self.attempt.membership
        for number in sorted(membership.batch_sizes.keys() - self._known_workers):
            self._known_workers.add(number)
            self._say(f"Worker {number} has joined, so {len(membership.batch_sizes)} train.")

    def _ask_policy(self) -> None:
        """Only if there is news. The free cards of one machine never change."""
        attempt, now = self.attempt, time.monotonic()
        membership, names = attempt.membership, process_names(attempt.plan)
        departed = sorted({name for each in membership.departures for name in each.processes} & set(names))
        ended = {name: attempt.outcomes[name] for name in names if name in attempt.outcomes}
        ended = {name: outcome for name, outcome in ended.items() if name in departed or _is_no_mere_sign(outcome)}
        newcomers = sorted(membership.batch_sizes) if self._state.revision else []
        news = ([*departed, *ended], sorted(membership.slowdowns), newcomers)
        is_due = self._ask_again_at is not None and now >= self._ask_again_at
        if attempt.is_awaiting_outcomes or (news == self._asked_about and not is_due):
            return
        self._asked_about, progress = news, attempt.progress
        seconds_left = None
        if progress.total_samples and progress.samples_per_second:
            seconds_left = (progress.total_samples - progress.samples) / progress.samples_per_second
        situation = Situation(
            spec=self._spec,
            plan=attempt.plan,
            membership=membership,
            inventory=self._planned.inventory,
            profile=self._planned.profile,
            now=now,
            ended=ended,
            seconds_left=seconds_left,
            times=self._times,
        )
        self._deciding = self._policy_thread.submit(_decide, situation, self._state)

    def _obey(self, decision: PolicyDecision) -> Outcome | None:
        self._state = decision.state
        self._ask_again_at = None if decision.again is None else time.monotonic() + decision.again
        for reason, message in decision.notes:
            self._say(f"{message}." if reason in ("Growing", "Replanning") else f"warning: {message}")
        if decision.roster:
            for name in decision.roster.lost:
                if (outcome := self.attempt.outcomes[name]).reason == "Silent" and outcome.traceback:
                    self._say(outcome.traceback.rstrip())
            self.attempt.follow(decision.roster)
            self._workers |= decision.roster.plan.workers_by_number
        if decision.action == "restart":
            self._next_plan = decision.plan
            self.attempt.stop()
        was_waiting, self._is_waiting = self._is_waiting, decision.action == "wait"
        if self._is_waiting and not was_waiting:  # no other card will come, so the job must not wait without end
            message = f"the job has fewer devices left than devices.min ({self._spec.devices.min})"
            if not self._count_failure():
                return Outcome(process="", reason="Refused", message=message)
            self._say(f"warning: {message}, and waits to try the others again")
        return None


def _decide(situation: Situation, state: PolicyState) -> PolicyDecision:
    return elastic.decide(situation, state)  # the first call imports the planner


def _is_no_mere_sign(outcome: Outcome) -> bool:
    """A process that stops or loses a peer may be the first sign that the whole attempt is ending."""
    return outcome.reason in ("Crashed", "UnusableDevice") or time.time() > outcome.time + CAUSE_SECONDS


def _with_stack(outcome: Outcome) -> str:
    return f"{outcome.message}\n{outcome.traceback}".rstrip()
