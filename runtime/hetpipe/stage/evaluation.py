"""Evaluates the merged weights through the pipelines, each worker on its share of `eval_data`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from hetpipe.failures import Failure
from hetpipe.splitting.interface import Purpose
from hetpipe.stage.boundary import pack, unpack
from hetpipe.stage.feed import Feed
from hetpipe.stage.mailbox import Mailbox
from hetpipe.stage.seat import Seat, read_loss
from hetpipe.transport.message import Message
from hetpipe_core.errors import HetPipeError
from hetpipe_core.samples import Block, Deal

WINDOW = 2
"""The most batches that a stage sends on before the next stage has dealt with them."""

Step = tuple[Purpose, int, int, list[Any]]
"""A purpose, a minibatch, a graph and its inputs."""


class Evaluation:
    def __init__(self, seat: Seat, mailbox: Mailbox, interrupted: Callable[[], bool]) -> None:
        self._seat, self._mailbox, self._interrupted = seat, mailbox, interrupted
        size, sizes = len(seat.task.eval_data), tuple(worker.batch_size for worker in seat.plan.workers)
        self._feed = Feed(seat.task, seat.spec, Deal(size, 0, size, sizes, 1, sum(sizes)), seat.id.worker, False)
        self._loss = [0.0, 0.0]
        self._metrics: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._count = 0.0

    @torch.no_grad()
    def run(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        """The loss and each metric as a sum and a count. Only the last stage has any."""
        seat, unanswered = self._seat, 0
        for purpose, minibatch, graph, inputs in self._loaded() if seat.upstream is None else self._received():
            block = self._feed.block(minibatch)
            with seat.timeline.computing(purpose):
                outputs = seat.run(purpose, graph, weights, inputs, block)
            if seat.downstream is None:
                self._add(purpose, outputs, block)
                continue
            if unanswered == WINDOW:
                self._mailbox.take("probed")
                unanswered -= 1
            message = pack("probe", outputs, "fp32", purpose=purpose, minibatch=minibatch, graph=graph)
            seat.downstream.send(message, "activations")
            unanswered += 1
        if seat.downstream is not None:
            seat.downstream.send(Message("probe", {"purpose": None}))
            for _ in range(unanswered):
                self._mailbox.take("probed")
        return {"loss": self._loss, "metrics": self._metrics}

    def _loaded(self) -> Iterator[Step]:
        seat = self._seat
        batches = self._feed.stream(pin=seat.device.type == "cuda")
        for minibatch in range(1, self._feed.deal.waves + 1):
            batch = seat.load(batches)
            if self._interrupted() or not self._feed.block(minibatch).size:
                return
            yield "evaluate", minibatch, *seat.model.admit("evaluate", batch)
            if seat.task.metrics is not None:
                yield "metrics", minibatch, *seat.model.admit("metrics", batch)

    def _received(self) -> Iterator[Step]:
        assert self._seat.upstream is not None
        while (message := self._mailbox.take("probe"))["purpose"] is not None:
            self._seat.model.prepare(message["purpose"], message["graph"], lambda: self._feed[message["minibatch"]])
            yield message["purpose"], message["minibatch"], message["graph"], unpack(message)
            self._seat.upstream.send(Message("probed"))

    def _add(self, purpose: Purpose, outputs: Mapping[str, Any], block: Block) -> None:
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
