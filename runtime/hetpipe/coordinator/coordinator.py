"""Leads an attempt from server 0. The conversation with the stages:

    stages                       coordinator
    ready (what they built)  ->
                             <-  part..., begin (a checkpoint's tensors; the offset to start at)
    prepared                 ->
                             <-  train (up to this many waves)
    wave                     ->
                             <-  verdict (merged buffers; in synchronous mode, how to step)
                             <-  hold (begin no further wave)
    holding (waves begun)    ->
                             <-  train (up to the most that any worker has begun)
                             <-  order (at that clock: save, or evaluate)
    part..., saved; evaluated ->
                             <-  finish, and when all have answered, exit

Pipelines drain only for an order. Every worker then holds the same weights, the state after one complete wave.
"""

import threading
import time
from collections.abc import Mapping

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import OPTIMIZER, WEIGHTS, CheckpointState, History, layout_of, parts
from hetpipe.checkpoint.results import write_results
from hetpipe.coordinator.agreement import check_checkpoint_fits, check_stages_agree
from hetpipe.coordinator.members import Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.waves import WaveReports
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics, ProcessMetrics
from hetpipe.transport.mesh import Mesh
from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import Attempt, Reason, StageId, stage_ids
from hetpipe_core.wsp.samples import SampleSchedule

CHECKPOINT_SECONDS = 300
CHECKPOINT_COST_RATIO = 10
"""Unless the job sets an interval, it trains for at least this many times as long as a checkpoint takes."""


class Coordinator:
    def __init__(self, attempt: Attempt, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics) -> None:
        self._attempt, self._spec, self._plan, self._life = attempt, attempt.spec, attempt.plan, life
        self._roster = Members(attempt.plan, mesh)
        self._roster.handlers = {"wave": self._on_wave, "stop": self._on_stop}
        self._metrics = JobMetrics(metrics, attempt)
        self._reports = WaveReports(attempt.plan)
        self._folder = OutputFolder(attempt)
        self._warnings: list[str] = []
        self._saved = self._folder.resume_point(self._warnings.append)
        self._stopping = False

        ready = self._roster.gather(self._roster.stages, "ready")
        check_stages_agree(ready)
        if self._saved is not None:
            check_checkpoint_fits(self._saved, ready, self._spec)
        self._task = ready[self._roster.stages[0]]
        self._history = self._saved.state.history if self._saved else History()
        self._deal = SampleSchedule.of(self._spec, self._plan, self._task["epochSize"], self._history.samples)
        for stage in stage_ids(self._plan):
            self._begin(stage, ready[str(stage)])

    def run(self, seeded: threading.Event) -> None:
        roster = self._roster
        roster.gather(list(roster.links), "prepared")
        seeded.wait()
        self._life.on_sigterm = lambda: roster.put(Message("stop"))
        roster.tell(roster.links, "train", waves=0)  # from here on, SIGTERM to any process asks for a checkpoint
        self._ledger = ProgressTracker(self._history, self._deal.total, self._warnings, self._life, self._metrics)
        self._metrics.show_checkpoint()
        self._schedule_checkpoint(took=0)
        self._evaluate()
        while self._reports.complete < self._deal.waves and not self._stopping:
            self._train(self._deal.waves_to(self._next_evaluation()))
            if self._checkpoint_due() or self._reports.complete == self._deal.waves:
                self._checkpoint()
            self._evaluate()
        self._checkpoint()
        self._finish("Stopped" if self._stopping else "Succeeded")

    def _begin(self, stage: StageId, ready: Message) -> None:
        """Under the same plan each worker gets its own optimizer state back, and otherwise worker 0's."""
        link, saved = self._roster.links[str(stage)], self._saved
        optimizer, scale = {}, None
        if saved is not None:
            same = saved.state.layout == layout_of(self._plan)
            worker = stage.worker if same and saved.state.optimizers[stage.worker] else 0
            optimizer = {name: saved.state.optimizers[worker].get(name) for name in ready["trainable"]}
            optimizer = {name: state for name, state in optimizer.items() if state is not None}
            scale = saved.state.loss_scales[stage.worker if same else 0]
            weights = {WEIGHTS + name for name in (*ready["shapes"], *ready["borrowed"])}
            states = tuple(f"{OPTIMIZER}{worker}/{name}/" for name in optimizer)
            for part in parts(saved.tensors(lambda key: key in weights or key.startswith(states))):
                link.send(Message("part", {"keys": list(part)}, list(part.values())), "checkpoint")
                link.flush()
        link.send(Message("begin", {"offset": self._deal.start, "optimizer": optimizer, "lossScale": scale}))

    def _train(self, waves: int) -> None:
        """Train up to this many waves, or fewer if a checkpoint comes due."""
        roster, reports = self._roster, self._reports
        self._ledger.start_stopwatch()
        roster.tell(roster.first_stages, "train", waves=waves)
        while reports.complete < waves and not self._checkpoint_due():
            roster.listen()
        if reports.complete < waves:
            roster.tell(roster.first_stages, "hold")
            waves = max(answer["waves"] for answer in roster.gather(roster.first_stages, "holding").values())
            roster.tell(roster.first_stages, "train", waves=waves)
        while reports.complete < waves:
            roster.listen()

    def _on_wave(self, report: Message) -> None:
        reports = self._reports.add(report)
        self._metrics.show_clocks(self._reports.clocks)
        if reports is not None:
            for name, verdict in self._reports.verdicts(reports).items():
                self._roster.links[name].send(verdict)
            block = self._deal.wave(report["wave"])
            self._ledger.add_wave(block.size, self._deal.minibatches_in(block), self._reports.mean_loss(reports))

    def _on_stop(self, _: Message) -> None:
        self._stopping = True
        self._roster.tell(self._roster.first_stages, "interrupt")

    def _order(self, to: str, answer: str) -> Mapping[str, Message]:
        self._roster.tell(self._roster.stages, "order", to=to, clock=self._reports.complete)
        return self._roster.gather(self._roster.stages, answer)

    def _next_evaluation(self) -> int:
        """The offset at which one is due: the start, each multiple of the interval, and the end."""
        evaluations, every = self._ledger.history.evaluations, self._spec.evaluation.every_minibatches
        if self._task["evaluates"] and not evaluations:
            return 0
        if self._task["evaluates"] and every is not None:
            step = every * self._spec.batch_size
            return min(self._deal.total, (evaluations[-1].samples // step + 1) * step)
        return self._deal.total

    def _evaluate(self) -> None:
        """If one is due. A stop cuts it short."""
        history = self._ledger.history
        done = history.evaluations and history.evaluations[-1].samples == history.samples
        if self._task["evaluates"] and history.samples >= self._next_evaluation() and not (done or self._stopping):
            answers = self._order("evaluate", "evaluated")
            if not self._stopping:
                self._ledger.add_evaluation(answers.values())

    def _checkpoint_due(self) -> bool:
        return self._stopping or self._ledger.history.seconds >= self._checkpoint_at

    def _schedule_checkpoint(self, took: float) -> None:
        interval = self._spec.checkpoint.every_seconds or max(CHECKPOINT_SECONDS, CHECKPOINT_COST_RATIO * took)
        self._checkpoint_at = self._ledger.history.seconds + interval

    def _checkpoint(self) -> None:
        history = self._ledger.history
        if history.samples == (self._saved.state.history.samples if self._saved else 0):
            return
        began, writer = time.monotonic(), self._folder.new_checkpoint()
        self._roster.on_part = lambda part: writer.add(dict(zip(part["keys"], part.tensors, strict=True)))
        answers = self._order("save", "saved")
        workers = [
            [answers[str(StageId(w, s))] for s in range(len(worker.stages))]
            for w, worker in enumerate(self._plan.workers)
        ]
        state = CheckpointState(
            owner=self._attempt.owner,
            history=history,
            seed=self._spec.seed,
            shuffle=self._spec.shuffle,
            epoch_size=self._deal.epoch_size,
            samples_per_step=self._plan.sync.samples_per_wave if self._plan.sync.mode == "synchronous" else None,
            layout=layout_of(self._plan),
            aliases=self._task["aliases"],
            optimizers=[
                {name: s for answer in stages for name, s in answer["optimizer"].items()} for stages in workers
            ],
            loss_scales=[stages[-1]["lossScale"] for stages in workers],
        )
        self._saved = self._folder.commit(writer, state)
        self._ledger.add_checkpoint()
        self._schedule_checkpoint(took=time.monotonic() - began)

    def _finish(self, reason: Reason) -> None:
        """The others end first, so their devices are free while the results are written."""
        roster = self._roster
        roster.tell(roster.links, "finish", reason=reason)
        roster.gather(list(roster.links), "finishing")
        self._life.on_parting = lambda: None
        roster.tell(roster.links, "exit", reason=reason)
        if reason == "Succeeded":
            assert self._saved is not None
            write_results(self._folder, self._saved, self._ledger.summary(), self._task["saves"])
        self._life.end(reason)
