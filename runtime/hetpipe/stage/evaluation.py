"""Evaluates the merged weights through the pipelines, each worker on its share of `eval_data`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.feed import Feed
from hetpipe.failures import Failure
from hetpipe.splitting.interface import Purpose
from hetpipe.stage.boundary import pack, unpack
from hetpipe.stage.context import StageContext, read_loss
from hetpipe.stage.mailbox import Mailbox
from hetpipe.transport.wire import Message
from hetpipe_core.errors import HetPipeError
from hetpipe_core.wsp.samples import SampleRange, SampleSchedule

WINDOW = 2
"""The most batches that a stage sends on before the next stage has dealt with them."""

Step = tuple[Purpose, int, int, list[Any]]
"""A purpose, a minibatch, a graph and its inputs."""


class Evaluator:
    def __init__(self, context: StageContext, mailbox: Mailbox, interrupted: Callable[[], bool]) -> None:
        self._context, self._mailbox, self._interrupted = context, mailbox, interrupted
        size, sizes = len(context.task.eval_data), tuple(worker.batch_size for worker in context.plan.workers)
        self._feed = Feed(
            context.task, context.spec, SampleSchedule(size, 0, size, sizes, 1, sum(sizes)), context.id.worker, False
        )
        self._loss = [0.0, 0.0]
        self._metrics: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._count = 0.0

    @torch.no_grad()
    def run(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        """The loss and each metric as a sum and a count. Only the last stage has any."""
        context, unanswered = self._context, 0
        for purpose, minibatch, graph, inputs in self._loaded() if context.upstream is None else self._received():
            block = self._feed.block(minibatch)
            with context.timeline.computing(purpose):
                outputs = context.run(purpose, graph, weights, inputs, block)
            if context.downstream is None:
                self._add(purpose, outputs, block)
                continue
            if unanswered == WINDOW:
                self._mailbox.take("probed")
                unanswered -= 1
            message = pack("probe", outputs, "fp32", purpose=purpose, minibatch=minibatch, graph=graph)
            context.downstream.send(message, "activations")
            unanswered += 1
        if context.downstream is not None:
            context.downstream.send(Message("probe", {"purpose": None}))
            for _ in range(unanswered):
                self._mailbox.take("probed")
        return {"loss": self._loss, "metrics": self._metrics}

    def _loaded(self) -> Iterator[Step]:
        context = self._context
        batches = self._feed.stream(pin=context.device.type == "cuda")
        for minibatch in range(1, self._feed.deal.waves + 1):
            batch = context.load(batches)
            if self._interrupted() or not self._feed.block(minibatch).size:
                return
            yield "evaluate", minibatch, *context.model.admit("evaluate", batch)
            if context.task.metrics is not None:
                yield "metrics", minibatch, *context.model.admit("metrics", batch)

    def _received(self) -> Iterator[Step]:
        assert self._context.upstream is not None
        while (message := self._mailbox.take("probe"))["purpose"] is not None:
            self._context.model.prepare(message["purpose"], message["graph"], lambda: self._feed[message["minibatch"]])
            yield message["purpose"], message["minibatch"], message["graph"], unpack(message)
            self._context.upstream.send(Message("probed"))

    def _add(self, purpose: Purpose, outputs: Mapping[str, Any], block: SampleRange) -> None:
        if purpose == "evaluate":
            mean, self._count = read_loss(outputs, block)
            if self._count and not self._weigh(self._loss, float(mean)):
                where = f"the eval_data batch at position {block.offset}"
                raise Failure("NotFinite", f"the evaluation loss is {float(mean)} for {where}")
            return
        for name, value in outputs.items():
            if isinstance(value, Tensor) and value.numel() != 1:
                raise HetPipeError(f"Task.metrics must return means, but {name!r} has shape {list(value.shape)}")
            self._weigh(self._metrics[str(name)], float(value))  # a metric may be undefined for some batches

    def _weigh(self, total: list[float], mean: float) -> bool:
        if finite := math.isfinite(mean):
            total[0] += mean * self._count
            total[1] += self._count
        return finite
