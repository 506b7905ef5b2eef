"""Turns rosters, losses and slow cards into changes of membership, and tells the user of each."""

from collections.abc import Callable
from typing import Any

from hetpipe.coordinator.members import Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.waves import Wave
from hetpipe.failures import Failure
from hetpipe.protocol import Message, Unreachable
from hetpipe_core.elastic.situation import describe_card
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, Departure, StageId, stage_ids
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.generations import Generations
from hetpipe_core.wsp.speeds import SpeedAdvice, Speeds


class RosterArrived(Message):
    """Passes only from the thread that received a roster to the coordinator's own."""

    roster: Any


class Changes:
    """It decides who belongs to the job. The coordinator decides when a generation begins."""

    def __init__(self, attempt: Attempt, members: Members, progress: ProgressTracker) -> None:
        self.generations = Generations(attempt.plan, attempt.spec.devices.min)
        self.on_departure: Callable[[list[str]], None] = lambda _: None
        self.needs_workers = True
        """Whether losing the last worker still ends the attempt."""
        self._attempt, self._members, self._progress = attempt, members, progress
        self._cards: dict[str, str] = {}
        self._slowdowns: dict[str, float] = {}
        self._warned: set[str] = set()
        self._speeds = Speeds()
        self._welcome(self.generations.processes)
        members.on(RosterArrived, self._on_roster)
        members.on(Unreachable, self._on_unreachable)

    def begin(self) -> Plan:
        """Begin the next generation, and dismiss those that leave."""
        generations = self.generations
        for departure in generations.begin():
            self._depart(departure)
        firsts = (str(stage) for stage in stage_ids(generations.plan) if stage.stage == 0)
        self._speeds.begin(generations.plan, dict(map(generations.worker_of, firsts)), generations.shares)
        return generations.plan

    def enter(self, redone: int) -> None:
        """All members have entered the generation. `redone` samples were dealt again for it."""
        generations, plan = self.generations, self.generations.plan
        generations.enter()
        sizes = [worker.batch_size for worker in plan.workers]
        joint = plan.sync.samples_per_wave if plan.sync.mode == "synchronous" else sum(sizes)
        text = f"Generation {generations.number}: {len(sizes)} worker(s) of {len(plan.stages)} stage(s) in all"
        text += f", and a joint batch of {joint:,}" + (f"; {redone:,} samples are dealt again" if redone else "")
        if generations.waiting:
            text += f". That is below spec.devices.min ({self._attempt.spec.devices.min}), so the job waits"
        if generations.number:
            self._announce("generation", text, workers=len(sizes), jointBatch=joint, batchSizes=sizes)
        self._progress.add_generation(generations.number, plan)
        self._show()

    def lose(self, process: str, message: str, silent: bool = False) -> None:
        self._depart(self.generations.lose(process, message))
        if self.needs_workers and not self.generations.can_go_on:
            raise Failure("Silent" if silent else "PeerLost", message, process)

    def release(self, process: str) -> None:
        self.generations.release(process, "stopped", f"{self._cards[process]} was told to stop")

    def follow_speeds(self, wave: Wave, seconds: float) -> None:
        if self._attempt.elastic and (advice := self._speeds.add_wave(seconds, wave.busy_seconds, wave.samples)):
            self._heed(advice)

    def _heed(self, advice: SpeedAdvice) -> None:
        generations, pins = self.generations, self._attempt.spec.plan
        for stage in advice.slowdowns.keys() - self._warned:
            self._warned.add(stage)
            text = f"{self._cards[stage]} runs {advice.slowdowns[stage]} times slower than planned"
            self._progress.warn(text, "slow")
        departed = {stage: times for stage, times in self._slowdowns.items() if stage not in generations}
        self._slowdowns = departed | advice.slowdowns
        if advice.useless and generations.can_spare(advice.useless):
            text = f"{self._cards[advice.useless]} holds up the other workers even with a small batch"
            generations.release(advice.useless, "slow", text)
        elif advice.shares is not None and pins.batch_by_speed is not False:
            generations.resize(advice.shares)
        self._show()

    def _on_roster(self, arrived: RosterArrived) -> None:
        for process in arrived.roster.lost:
            if process in self.generations and process != COORDINATOR:
                self.lose(process, f"{process} has ended")
        new, retired = self.generations.take(arrived.roster)
        self._welcome(new)
        for departure in retired:
            self._depart(departure)

    def _on_unreachable(self, report: Unreachable) -> None:
        """The links of a generation that is over close on purpose. Server 0 is not lost while it hears of this."""
        generations = self.generations
        current = report.generation is None or (report.generation == generations.number and not generations.broken)
        culprit = report.sender if report.peer == COORDINATOR else report.peer
        if current and culprit in generations:
            self.lose(culprit, report.message, report.silent)

    def _welcome(self, processes: list[str]) -> None:
        for process in processes:
            self._cards[process] = process
            if (stage := StageId.parse(process)) is not None:
                card = self.generations.worker_of(process)[1].stages[stage.stage]
                self._cards[process] += f" ({describe_card(card)})"
            if process != COORDINATOR:
                self._members.connect(process)
        self._show()

    def _depart(self, departure: Departure) -> None:
        lost = departure.culprit if departure.cause == "lost" else None
        self._members.dismiss(departure.processes, lost)
        self.on_departure(departure.processes)
        stage = StageId.parse(departure.processes[0])
        who = departure.processes[0] if stage is None else f"Worker {stage.worker}"
        why = f"{self._cards[lost]} was lost: {departure.message}" if lost else departure.message
        self._announce("departure", f"{who} has left: {why or 'the job gave its place back'}")
        for process in departure.processes:
            del self._cards[process]
            self._warned.discard(process)
        self._show()

    def _announce(self, event: str, message: str, **fields: Any) -> None:
        print(message, flush=True)
        self._progress.add_event(event, message, **fields)

    def _show(self) -> None:
        """A slow stage stays listed for as long as its departure does, so that a new plan can allow for it."""
        if self._attempt.elastic:
            membership = self.generations.membership()
            known = {*self.generations.processes, *(each.culprit for each in membership.departures)}
            self._slowdowns = {stage: times for stage, times in self._slowdowns.items() if stage in known}
            self._progress.show_membership(membership.model_copy(update={"slowdowns": self._slowdowns}))
