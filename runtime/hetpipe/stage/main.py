"""Builds a stage from the task and the plan, and does what the coordinator says."""

import threading
from pathlib import Path

import torch

from hetpipe.data.feed import Feed
from hetpipe.heap import free_memory_kept
from hetpipe.lifecycle import Lifecycle
from hetpipe.loading import load_task
from hetpipe.metrics import ProcessMetrics, StageMetrics, resident_bytes
from hetpipe.splitting import open_stage
from hetpipe.stage.context import StageContext
from hetpipe.stage.evaluation import Evaluator
from hetpipe.stage.exchange import open_exchange
from hetpipe.stage.loss_scale import LossScale
from hetpipe.stage.mailbox import Mailbox
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe.stage.passes import Passes
from hetpipe.stage.state import StageState
from hetpipe.stage.timeline import Timeline
from hetpipe.stage.training import Training
from hetpipe.stage.updates import SynchronousUpdates, WspUpdates
from hetpipe.stage.weights import Weights, master_dtype
from hetpipe.transport.control import Control
from hetpipe.transport.mesh import Mesh
from hetpipe.transport.wire import Message
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt, StageId
from hetpipe_core.wsp.rules import Rules
from hetpipe_core.wsp.samples import SampleSchedule


def run_stage(
    attempt: Attempt, me: StageId, device: torch.device, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics
) -> None:
    spec, plan = attempt.spec, attempt.plan
    timeline = _timeline(attempt, me, device, metrics)
    mailbox, interrupted = Mailbox(timeline), threading.Event()

    def deliver(message: Message) -> None:
        if message.kind == "interrupt":
            interrupted.set()
        else:
            mailbox.put(message)

    control = Control(life, mesh, deliver)
    mesh.receive("pipeline", mailbox.put)
    context, weights = _build(attempt, me, device, mesh, timeline)
    fragments = open_exchange(mesh, str(me), context.stage.span, weights.flat, mailbox.put)
    state = StageState(context, weights)
    control.tell("ready", **state.describe())

    begin = mailbox.take("begin")
    deal = SampleSchedule.of(spec, plan, len(context.task.data), begin["offset"])
    optimizer = StageOptimizer(context.task, weights.parameters, spec.batch_size, deal.total)
    state.restore(mailbox["part"], begin, optimizer)
    mailbox["part"].clear()
    scale = LossScale(spec.precision == "fp16", begin["lossScale"])
    if me.worker == 0 and plan.sync.mode == "wsp":
        for fragment in fragments:
            fragment.seed(weights.flat)
    rule = WspUpdates if plan.sync.mode == "wsp" else SynchronousUpdates
    updates = rule(plan, deal, weights, optimizer, fragments, control, context.model.changing_buffers)
    feed = Feed(context.task, spec, deal, me.worker, training=True)
    training = Training(context, feed, Passes(context, feed, scale), updates, mailbox, control)
    control.tell("prepared")

    while True:
        with free_memory_kept():
            training.run()
        if mailbox["order"].popleft()["to"] == "evaluate":
            control.tell(
                "evaluated", **Evaluator(context, mailbox, interrupted.is_set).run(weights.current().for_model())
            )
        else:
            control.tell("saved", optimizer=state.send(control, optimizer), lossScale=scale.state())


def _timeline(attempt: Attempt, me: StageId, device: torch.device, metrics: ProcessMetrics) -> Timeline:
    memory = (lambda: torch.cuda.max_memory_reserved(device)) if device.type == "cuda" else resident_bytes
    trace = Path(attempt.trace_dir, f"{me}.jsonl") if attempt.trace_dir else None
    slowdown = attempt.plan.workers[me.worker].stages[me.stage].slowdown
    return Timeline(StageMetrics(metrics, attempt, me, memory), device, slowdown, trace)


def _build(
    attempt: Attempt, me: StageId, device: torch.device, mesh: Mesh, timeline: Timeline
) -> tuple[StageContext, Weights]:
    spec, plan = attempt.spec, attempt.plan
    stages = plan.workers[me.worker].stages
    stage = stages[me.stage]
    task = load_task(spec)
    dtype = master_dtype(task.model)
    model = open_stage(
        task,
        spec,
        first_layer=stage.first_layer,
        last_layer=stage.last_layer,
        layer_count=plan.layer_count,
        whole=len(plan.stages) == len(plan.workers),
        device=device,
    )
    span = (model.first_value, model.first_value + sum(p.numel() for p in model.trainable.values()))
    if span != stage.span:
        raise HetPipeError(
            f"the plan gives {me} the trainable weights {stage.span}, but the task's model has {span} there; "
            "the profile is of another model, or the task does not build the same model each time"
        )
    wsp, version = plan.sync.mode == "wsp", plan.sync.weight_version
    stash = wsp and Rules.of(plan).held(me.stage, len(stages)) > 1
    weights = Weights(model.trainable, dtype, device, version, stash, history=version == "uniform" and span[0] > 0)
    links = mesh.channel("pipeline")
    upstream, downstream = (links.get(str(StageId(me.worker, me.stage + step))) for step in (-1, 1))
    return StageContext(spec, plan, me, device, task, model, timeline, upstream, downstream), weights
