"""A worker whose stages take turns in one process, on one copy of the model.

They are the stages, weights and optimizers of real training. While one has its turn, the others' weights are released.
In a pass only those of later stages are, since releasing a weight takes it out of a graph that awaits its gradient.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from hetpipe.profiling.layered import received
from hetpipe.profiling.plain_steps import SCHEDULED_STEPS, has_gradient
from hetpipe.splitting.checks.kernels import SteadyKernels
from hetpipe.splitting.interface import StageModel
from hetpipe.stage.gradients import GradientSum
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe.stage.weights import Weights, master_dtype
from hetpipe.task import Task
from hetpipe.weights.absent import release
from hetpipe.weights.identity import Contents


class RehearsedWorker:
    """Use it inside `running`. Its minibatches count as one sample each, so an offset is a number of steps."""

    def __init__(self, task: Task, stages: Sequence[StageModel]) -> None:
        self._task, self._stages, self._dtype = task, stages, master_dtype(task.model)
        self._weights = [Weights(stage.trainable, self._dtype) for stage in stages]
        self._optimizers: dict[int, StageOptimizer] = {}
        self._released: dict[str, Contents] = {}
        self._steps = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Afterwards the model holds the weights that a job would save."""
        try:
            for index in self._turns():
                self._optimizers[index] = self._new_optimizer(index)
            yield
            for index in self._turns():
                with self._saving(index):
                    saved = {name: weight.detach().clone() for name, weight in self._stages[index].trainable.items()}
                for name, value in saved.items():
                    self._stages[index].trainable[name].data = value
        finally:
            self._keep_only(self._stages)

    def gradients(self, batch: Any) -> dict[str, Tensor]:
        """Runs both passes of a minibatch."""
        self._keep_only(self._stages)
        for weights in self._weights:
            weights.use(weights.checkout())
        passes: list[tuple[list[Any], Any]] = []
        for index, stage in enumerate(self._stages):
            self._keep_only(self._stages[: index + 1])
            if index == 0:
                graph, inputs = stage.admit("train", copy.deepcopy(batch))
            else:
                stage.prepare("train", graph, lambda: copy.deepcopy(batch))
                inputs = received(passes[-1][1])
            with SteadyKernels():
                passes.append((inputs, stage.run("train", graph, inputs)))

        results = passes[-1][1]
        ends = [(results["mean"], torch.ones_like(results["mean"]))] if has_gradient(results) else []
        for index in reversed(range(len(self._stages))):
            self._keep_only(self._stages[: index + 1])
            if ends:
                with SteadyKernels():
                    torch.autograd.backward(*zip(*ends, strict=True))
            pairs = zip(passes[index - 1][1], passes[index][0], strict=True) if index else []
            ends = [(sent, got.grad) for sent, got in pairs if isinstance(got, Tensor) and got.grad is not None]
        self._keep_only(self._stages)
        sums = (GradientSum(stage.trainable, self._dtype).take() for stage in self._stages)
        return {name: gradient for found in sums for name, gradient in found.items()}

    def step(self, gradients: Mapping[str, Tensor]) -> None:
        for index in self._turns():
            own = {name: gradients[name].clone() for name in self._stages[index].trainable if name in gradients}
            with self._weights[index].updating(), SteadyKernels():
                if gradients:
                    self._optimizers[index].step(own, 1.0, self._steps)
        self._steps += 1

    def resume(self) -> None:
        """Saves each stage's state, and goes on with a new optimizer that is restored from it."""
        for index in self._turns():
            masters = self._weights[index].masters
            with self._saving(index):
                state, saved = copy.deepcopy((self._optimizers[index].state(), masters))
            self._optimizers[index] = self._new_optimizer(index)
            for name, master in masters.items():
                master.copy_(saved[name])
            self._optimizers[index].restore(state, self._steps)

    @contextmanager
    def _saving(self, index: int) -> Iterator[None]:
        self._weights[index].use_masters()
        with self._optimizers[index].evaluating():
            self._weights[index].use_masters()
            yield

    def _new_optimizer(self, index: int) -> StageOptimizer:
        return StageOptimizer(self._task, self._weights[index].parameters, 1, SCHEDULED_STEPS)

    def _turns(self) -> Iterator[int]:
        for index, stage in enumerate(self._stages):
            self._keep_only([stage])
            yield index

    def _keep_only(self, stages: Sequence[StageModel]) -> None:
        """Brings back what these stages hold, and releases all else."""
        held = {name for stage in stages for name in (*stage.owned, *stage.borrowed_names, *stage.shared)}
        names = {name for stage in self._stages for name in stage.owned} - held
        for name in self._released.keys() - names:
            self._released.pop(name).put_back()
        for name in names - self._released.keys():
            tensor = self._stages[0].tensors.tensors[name]
            self._released[name] = Contents(tensor)
            release(tensor, name)
