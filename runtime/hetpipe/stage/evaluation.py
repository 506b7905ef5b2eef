"""Evaluates the merged weights through the pipelines, each worker on its share of `eval_data`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.feed import evaluation_feed
from hetpipe.failures import Failure, outcome_of
from hetpipe.protocol import EvaluationPass, EvaluationPassDone, EvaluationReport, Total
from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.splitting.interface import Purpose
from hetpipe.stage.boundary import carry, restore, unpack_batch
from hetpipe.stage.context import StageContext, check_count, read_loss
from hetpipe.stage.neighbours import LinkedNeighbour, NeighbourFailed
from hetpipe.stage.ties import Ties
from hetpipe.stage.weights import Weights
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome

WINDOW = 2
"""The most batches that a stage sends on before the next stage has dealt with them."""


class Evaluator:
    """One evaluation on one stage. If the user's code fails, it says so and lets the job checkpoint first."""

    def __init__(self, context: StageContext, weights: Weights, ties: Ties, interrupted: Callable[[], bool]) -> None:
        self._context, self._weights, self._ties, self._interrupted = context, weights, ties, interrupted
        self._mailbox = context.mailbox
        self._loss = Total()
        self._metrics: dict[str, Total] = defaultdict(Total)
        self._count = 0.0
        self._unanswered = 0
        self._failure: Outcome | None = None
        self._abandoned = False
        links = context.upstream, context.downstream
        self._neighbours = [LinkedNeighbour(link, self._mailbox) if link else None for link in links]

    @torch.no_grad()
    def run(self) -> EvaluationReport:
        context = self._context
        while not self._ties.have_weights():
            self._mailbox.wait("paused")
        version = self._weights.checkout()
        self._weights.use(version)
        self._ties.use(self._ties.swap_weights(version))
        if context.upstream is None:
            self._guarded(self._run_loaded)
        else:
            while (request := self._mailbox.take(EvaluationPass)).purpose is not None:
                self._guarded(partial(self._run_received, request))
                context.upstream.send(EvaluationPassDone())
        if context.downstream is not None:
            context.downstream.send(EvaluationPass(purpose=None))
            for _ in range(self._unanswered):
                self._mailbox.take(EvaluationPassDone)
        self._weights.use_masters()
        return EvaluationReport(loss=self._loss, metrics=self._metrics, failure=self._failure)

    def _guarded(self, work: Callable[[], None]) -> None:
        if self._abandoned:
            return
        try:
            work()
        except (Exception, NeighbourFailed) as error:
            if not isinstance(error, NeighbourFailed):
                self._failure = outcome_of(str(self._context.id), error, "UserCode")
            self._abandoned = True
            for neighbour in filter(None, self._neighbours):
                neighbour.abandon()

    def _run_loaded(self) -> None:
        context, on_card = self._context, self._context.device.type == "cuda"
        feed = evaluation_feed(context.task, context.spec, context.plan, context.place, on_card)
        while (minibatch := context.load(feed)) is not None and not self._interrupted():
            if minibatch.error is not None:
                raise minibatch.error
            for part in filter(lambda part: part.samples.size, minibatch.parts):
                for purpose in self._purposes():
                    graph, inputs, batch = context.admit(purpose, part.batch)
                    self._run(EvaluationPass(purpose=purpose, samples=part.samples, graph=graph, batch=batch), inputs)

    def _purposes(self) -> Iterator[Purpose]:
        yield "evaluate"
        if self._context.task.metrics is not None:
            yield "metrics"

    def _run_received(self, request: EvaluationPass) -> None:
        assert request.purpose is not None
        self._context.model.prepare(request.purpose, request.graph, partial(unpack_batch, request.batch))
        self._run(request, [restore(value) for value in request.values])

    def _run(self, request: EvaluationPass, inputs: list[Any]) -> None:
        context = self._context
        assert request.purpose is not None
        if context.model.is_joint(request.purpose, request.graph):
            self._run_jointly(request)
            return
        with context.timeline.computing(request.purpose):
            outputs = context.run(request.purpose, request.graph, inputs, request.samples)
        if context.downstream is None:
            self._add(request, outputs)
        else:
            self._send_on(request.model_copy(update={"values": carry(outputs)}))

    def _run_jointly(self, request: EvaluationPass) -> None:
        """Every stage runs the user's function, so all must draw the same random numbers."""
        context = self._context
        if context.downstream is not None:
            self._send_on(request)
        seed_everything(derive_seed(context.spec.seed, "metrics", request.samples.offset))
        with context.timeline.computing("metrics"):
            metrics = context.model.run_jointly(unpack_batch(request.batch), *self._neighbours)
        if metrics is not None:
            self._add(request, metrics)

    def _send_on(self, request: EvaluationPass) -> None:
        assert self._context.downstream is not None
        if self._unanswered == WINDOW:
            self._mailbox.take(EvaluationPassDone)
            self._unanswered -= 1
        self._context.downstream.send(request, "activations")
        self._unanswered += 1

    def _add(self, request: EvaluationPass, outputs: Mapping[str, Any]) -> None:
        if request.purpose == "evaluate":
            mean, count = read_loss(outputs, request.samples)
            self._count = check_count(count)
            if self._count and not self._weigh(self._loss, float(mean)):
                where = f"the eval_data batch at position {request.samples.offset}"
                raise Failure("NotFinite", f"the evaluation loss is {float(mean)} for {where}")
            return
        for name, value in outputs.items():
            if isinstance(value, Tensor) and value.numel() != 1:
                raise HetPipeError(f"Task.metrics must return means, but {name!r} has shape {list(value.shape)}")
            self._weigh(self._metrics[str(name)], float(value))  # a metric may be undefined for some batches

    def _weigh(self, total: Total, mean: float) -> bool:
        if finite := math.isfinite(mean):
            total.sum += mean * self._count
            total.count += self._count
        return finite
