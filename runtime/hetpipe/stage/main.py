"""Puts a stage together, and does what the coordinator says."""

import threading
from functools import partial
from pathlib import Path

import torch

from hetpipe.data.facts import describe_data
from hetpipe.heap import free_memory_kept, return_free_memory
from hetpipe.lifecycle import Lifecycle
from hetpipe.loading import load_task
from hetpipe.metrics import ProcessMetrics, StageMetrics, resident_bytes
from hetpipe.protocol import Interrupt, Message, Notice, Order, Prepared, Row, Snapshotted
from hetpipe.stage.building import open_model
from hetpipe.stage.context import StageContext
from hetpipe.stage.ema import Ema
from hetpipe.stage.evaluation import Evaluator
from hetpipe.stage.exchange import open_exchange
from hetpipe.stage.loss_scale import LossScale
from hetpipe.stage.mailbox import Mailbox
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe.stage.passes import Passes
from hetpipe.stage.state import StageState
from hetpipe.stage.task_log import TaskLog
from hetpipe.stage.ties import Ties
from hetpipe.stage.timeline import Timeline
from hetpipe.stage.training import Training
from hetpipe.stage.updates import SynchronousUpdates, WspUpdates
from hetpipe.stage.watchdog import watch_forever
from hetpipe.stage.weights import Weights, master_dtype
from hetpipe.transport.control import Control
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, StageId


class Stage:
    """Making one takes it as far as `Prepared`."""

    def __init__(
        self, attempt: Attempt, me: StageId, device: torch.device, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics
    ) -> None:
        self._life, self._mesh = life, mesh
        self._interrupted = threading.Event()
        timeline = _timeline(attempt, me, device, metrics)
        self._mailbox = Mailbox(timeline)
        control = Control(life, mesh, self._deliver)
        self._task_log = TaskLog(control)
        mesh.receive("pipeline", self._mailbox.put)
        life.spawn(partial(watch_forever, str(me), timeline, attempt.spec.stall_seconds))

        task = load_task(attempt.spec)
        if task.log is not None and me == (0, 0):
            self._task_log.start(task.log)
        with timeline.loading():
            data = describe_data(task, attempt.spec) if me.stage == 0 else None
        dtype, links = master_dtype(task.model), mesh.channel("pipeline")
        upstream, downstream = (links.get(str(StageId(me.worker, me.stage + step))) for step in (-1, 1))
        model = open_model(attempt, me, device, task, self._mailbox, downstream)
        self._context = context = StageContext(
            attempt.spec, attempt.plan, me, device, task, model, timeline, self._mailbox, control, upstream, downstream
        )
        self._weights = _weights(context, dtype)
        self._ties = Ties(context, mesh)
        self._state = StageState(context, self._weights)
        control.tell(self._state.describe(data))
        self._prepare()
        return_free_memory()
        timeline.take_seconds()  # start-up belongs to no wave
        control.tell(Prepared(trains=self._optimizer.trains))

    def run_forever(self) -> None:
        while True:
            self._pass_on_notices()
            with free_memory_kept():
                self._training.run()
            self._weights.use_masters()
            self._weights.check()
            with self._optimizer.evaluating():
                self._weights.use_masters()  # each switch of the optimizer's mode may assign to `.data`
                (self._evaluate if self._mailbox[Order].popleft().to == "evaluate" else self._save)()
            self._weights.use_masters()

    def _deliver(self, message: Message) -> None:
        """In the link's thread, since the stage's own may be busy."""
        match message:
            case Interrupt():
                self._interrupted.set()
            case Row(row=row):
                self._task_log.put(row)
            case _:
                self._mailbox.put(message)

    def _prepare(self) -> None:
        """The optimizer is made after the weights are restored, since it may look at them."""
        context, weights = self._context, self._weights
        spec, wsp = context.spec, context.plan.sync.mode == "wsp"
        begin, optimizer_state, ema = self._state.restore()
        merges = wsp and len(context.plan.workers) > 1
        self._optimizer = StageOptimizer(context.task, weights.parameters, spec.batch_size, begin.total_samples, merges)
        self._optimizer.restore(optimizer_state, begin.offset)
        self._ema = Ema(weights.masters, spec.ema, ema) if spec.ema and context.id.worker == 0 else None
        self._scale = LossScale(spec.precision == "fp16", begin.loss_scale)
        mesh, name, span = self._mesh, str(context.id), context.stage.span
        fragments, handler, destination = open_exchange(
            mesh.chunks, mesh.channel("exchange"), name, span, weights.masters, self._mailbox.put, context.plan
        )
        mesh.receive("exchange", handler, destination)
        updates = (WspUpdates if wsp else SynchronousUpdates)(context, weights, self._optimizer, fragments, self._ema)
        self._training = Training(
            context, begin, Passes(context, weights, self._ties, self._scale), updates, self._ties
        )

    def _evaluate(self) -> None:
        evaluator = Evaluator(self._context, self._weights, self._ties, self._interrupted.is_set)
        self._context.control.tell(evaluator.run())

    def _save(self) -> None:
        if link := self._mesh.channel("checkpoint").get(COORDINATOR):
            self._life.spawn(self._state.snapshot(self._optimizer.state(), self._ema.values if self._ema else {}, link))
        self._context.control.tell(Snapshotted(loss_scale=self._scale.state()))

    def _pass_on_notices(self) -> None:
        for text in self._context.model.notices:
            self._context.control.tell(Notice(text=text))


def _timeline(attempt: Attempt, me: StageId, device: torch.device, metrics: ProcessMetrics) -> Timeline:
    memory = (lambda: torch.cuda.max_memory_reserved(device)) if device.type == "cuda" else resident_bytes
    trace = Path(attempt.trace_dir, f"{me}.jsonl") if attempt.trace_dir else None
    slowdown = attempt.plan.workers[me.worker].stages[me.stage].slowdown
    return Timeline(StageMetrics(metrics, attempt, me, memory), device, slowdown, trace)


def _weights(context: StageContext, dtype: torch.dtype) -> Weights:
    """Only a stage that has several optimizer steps in flight needs more than one version of its weights."""
    rules, version = context.rules, context.plan.sync.weight_version
    overlaps = not rules.synchronous and rules.microbatches == 1
    stash = overlaps and rules.held(context.id.stage, len(context.worker.stages)) > 1
    history = overlaps and version == "uniform" and context.stage.span[0] > 0
    return Weights(context.model.trainable, dtype, version, stash, history)
