"""Puts a stage together, and does what the coordinator says."""

import gc
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from hetpipe.data.facts import describe_data
from hetpipe.heap import free_memory_kept, return_free_memory
from hetpipe.lifecycle import Lifecycle
from hetpipe.loading import load_task
from hetpipe.metrics import ProcessMetrics, StageMetrics, resident_bytes
from hetpipe.protocol import Generation, Interrupt, Message, Notice, Order, Prepared, Row, Snapshotted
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
from hetpipe.stage.updates import SynchronousUpdates, Updates, WspUpdates
from hetpipe.stage.watchdog import watch_forever
from hetpipe.stage.weights import Weights, master_dtype
from hetpipe.transport.control import Control, reporting_losses
from hetpipe.transport.mesh import Links, Mesh
from hetpipe.transport.wiring import exchange_patience, exchange_wires, pipeline_wires
from hetpipe_core.formats.attempt import Attempt, StageId, saving_stages, stage_plan
from hetpipe_core.wsp.routes import Chunk, chunks


class Stage:
    """Making one takes it as far as `Prepared`."""

    def __init__(
        self, attempt: Attempt, me: StageId, device: torch.device, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics
    ) -> None:
        self._attempt, self._life, self._mesh = attempt, life, mesh
        self._interrupted = threading.Event()
        timeline = _timeline(attempt, me, device, metrics)
        self._mailbox = Mailbox(timeline)
        control = Control(attempt, life, mesh)
        self._task_log = TaskLog(control)
        control.listen(self._deliver)
        on_loss = reporting_losses(attempt, control.tell)
        pipeline = mesh.open(pipeline_wires(attempt, me.worker), on_loss)
        pipeline.receive("pipeline", self._mailbox.put)
        life.spawn(partial(watch_forever, str(me), timeline, attempt.spec.stall_seconds))

        task = load_task(attempt.spec)
        if task.log is not None and me.stage == 0:
            self._task_log.start(task.log)
        with timeline.loading():
            data = describe_data(task, attempt.spec) if me.stage == 0 else None
        dtype, links = master_dtype(task.model), pipeline.channel("pipeline")
        upstream, downstream = (links.get(str(StageId(me.worker, me.stage + step))) for step in (-1, 1))
        model = open_model(attempt, me, device, task, self._mailbox, downstream)
        gc.freeze()  # what is alive now stays, so the collection at each checkpoint need not walk it
        self._context = context = StageContext(
            attempt.spec, attempt.plan, me, device, task, model, timeline, self._mailbox, control, upstream, downstream
        )
        self._weights = _weights(context, dtype)
        self._ties = Ties(context, mesh, on_loss)
        self._state = StageState(context, self._weights)
        # In an elastic attempt any worker may be the last one left.
        keeps_ema = bool(attempt.spec.ema) and (attempt.elastic or context.place == 0)
        control.tell(self._state.describe(data, keeps_ema))
        self._prepare(keeps_ema)
        return_free_memory()
        control.tell(Prepared(trains=self._optimizer.trains))

    def run_forever(self) -> None:
        while True:
            self._run_generation(self._mailbox.take(Generation))

    def _deliver(self, message: Message) -> None:
        """In the link's thread, since the stage's own may be busy."""
        match message:
            case Interrupt():
                self._interrupted.set()
            case Row(row=row):
                self._task_log.put(row)
            case Order():
                self._interrupted.clear()
                self._mailbox.put(message)
            case _:
                self._mailbox.put(message)

    def _prepare(self, keeps_ema: bool) -> None:
        """The optimizer is made after the weights are restored, since it may look at them."""
        context, weights, spec = self._context, self._weights, self._context.spec
        begin, optimizer_state, ema = self._state.restore()
        with context.timeline.working("restore"):  # a joiner that hung here would hold up the job's checkpoints
            self._optimizer = StageOptimizer(context.task, weights.parameters, spec.batch_size, begin.total_samples)
            for text in self._optimizer.restore(optimizer_state, begin.offset):
                context.control.tell(Notice(text=text))
        self._ema = Ema(weights.masters, spec.ema, ema) if keeps_ema and spec.ema else None
        self._scale = LossScale(spec.precision == "fp16", begin.loss_scale)

    def _run_generation(self, generation: Generation) -> None:
        """The model, the optimizer and the pipeline's links outlast it. All that concerns other workers does not."""
        self._context = context = replace(self._context, plan=generation.plan)
        context.timeline.take_seconds()  # what came before belongs to no wave
        attempt, number, routes = self._attempt, generation.number, chunks(generation.plan)
        on_loss = reporting_losses(attempt, context.control.tell, number)
        links = self._mesh.open(exchange_wires(routes), on_loss, number, exchange_patience(attempt))
        passes = Passes(context, self._weights, self._ties, self._scale)
        training = Training(context, passes, self._open_updates(generation, routes, links), self._ties)
        while True:
            self._pass_on_notices()
            with free_memory_kept():
                training.run()
            self._weights.use_masters()
            self._weights.check()
            if not self._mailbox[Order]:
                break
            with self._optimizer.evaluating():
                self._weights.use_masters()  # each switch of the optimizer's mode may assign to `.data`
                (self._evaluate if self._mailbox[Order].popleft().to == "evaluate" else self._save)()
            self._weights.use_masters()
        links.close()
        training.close()

    def _open_updates(self, generation: Generation, routes: list[Chunk], links: Links) -> Updates:
        context, weights, plan = self._context, self._weights, generation.plan
        servers, span = links.channel("exchange"), context.stage.span
        wake, settle = self._mailbox.put, context.timeline.settle
        exchange = open_exchange(routes, servers, str(context.id), span, weights.masters, wake, plan, settle)
        links.receive("exchange", exchange.handler, exchange.destination)
        if plan.sync.mode == "wsp" and len(plan.workers) > 1:
            self._optimizer.expect_merges()
        rule = WspUpdates if plan.sync.mode == "wsp" else SynchronousUpdates
        return rule(context, weights, self._optimizer, exchange.fragments, self._ema, generation)

    def _evaluate(self) -> None:
        evaluator = Evaluator(self._context, self._weights, self._ties, self._interrupted.is_set)
        self._context.control.tell(evaluator.run())

    def _save(self) -> None:
        context, ema = self._context, self._ema.values if self._ema else {}
        if (link := context.control.checkpoint_link) and context.id in saving_stages(context.plan):
            self._life.spawn(self._state.snapshot(self._optimizer.state(), ema, context.place, link))
        context.control.tell(Snapshotted(loss_scale=self._scale.state()))

    def _pass_on_notices(self) -> None:
        for text in self._context.model.notices:
            self._context.control.tell(Notice(text=text))


def _timeline(attempt: Attempt, me: StageId, device: torch.device, metrics: ProcessMetrics) -> Timeline:
    memory = (lambda: torch.cuda.max_memory_reserved(device)) if device.type == "cuda" else resident_bytes
    trace = Path(attempt.trace_dir, f"{me}.jsonl") if attempt.trace_dir else None
    slowdown = stage_plan(attempt.plan, me).slowdown
    return Timeline(StageMetrics(metrics, attempt, me, memory), device, slowdown, trace)


def _weights(context: StageContext, dtype: torch.dtype) -> Weights:
    """Only a stage that has several optimizer steps in flight needs more than one version of its weights."""
    rules, version = context.rules, context.plan.sync.weight_version
    overlaps = not rules.synchronous and rules.microbatches == 1
    stash = overlaps and rules.held(context.id.stage, len(context.worker.stages)) > 1
    history = overlaps and version == "uniform" and context.stage.span[0] > 0
    return Weights(context.model.trainable, dtype, version, stash, history)
