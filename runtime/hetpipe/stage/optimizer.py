"""The task's optimizers and schedulers for one stage. They are used through their public methods alone."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from hetpipe.merging.decay import decay_share
from hetpipe.stage.optimizer_state import OptimizerState, StateMapper, find_weight_copy, sample_weights
from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError
from hetpipe_core.wsp.samples import ceil_div

_ENDLESS = 2**62


def build_optimizers(task: Task, named: list[tuple[str, nn.Parameter]]) -> list[Optimizer]:
    """The task's optimizers for these parameters. One that the task's filter leaves with none of them is dropped.

    They come in the model's own order, since a task may tell them apart by their place.
    """
    places = {id(parameter): place for place, parameter in enumerate(task.model.parameters())}
    named = sorted(named, key=lambda pair: places.get(id(pair[1]), len(places)))
    with _empty_lists_allowed():
        made = task.optimizer(named) if named else None
    optimizers: list[Any] = list(made) if isinstance(made, list | tuple) else [] if made is None else [made]
    given = {id(parameter) for _, parameter in named}
    for optimizer in optimizers:
        if not isinstance(optimizer, Optimizer):
            found = type(optimizer).__name__
            raise HetPipeError(f"Task.optimizer must return a torch.optim.Optimizer or a list of them, not {found}")
        if any(id(parameter) not in given for group in optimizer.param_groups for parameter in group["params"]):
            raise HetPipeError("Task.optimizer must optimize the parameters that it is given, not the whole model's")
    return [optimizer for optimizer in optimizers if any(group["params"] for group in optimizer.param_groups)]


class StageOptimizer:
    """A scheduler's position is the job's offset divided by `batchSize`. It is restored by stepping up to there,
    which works under any plan, although the parameter groups differ.

    `merges` says that other workers' steps will be added to the weights between this one's.
    """

    def __init__(
        self,
        task: Task,
        parameters: Mapping[str, nn.Parameter],
        batch_size: int,
        total_samples: int | None,
        merges: bool = False,
    ) -> None:
        self._parameters, self._batch_size, self._must_check_copies = parameters, batch_size, merges
        self._optimizers = build_optimizers(task, list(parameters.items()))
        self._names = {id(parameter): name for name, parameter in parameters.items()}
        self.decay: dict[str, float] = defaultdict(float)
        """The share of each weight that weight decay has taken, until the merge takes the entry away."""
        self._schedulers = []
        self.offset = 0
        """The furthest that it was asked to seek."""
        if task.scheduler is not None:
            warnings.filterwarnings("ignore", message=r"Detected call of `lr_scheduler\.step\(\)` before")
            steps = ceil_div(total_samples or _ENDLESS, batch_size)
            self._schedulers = [task.scheduler(optimizer, steps) for optimizer in self._optimizers]
        if any(isinstance(scheduler, ReduceLROnPlateau) for scheduler in self._schedulers):
            raise HetPipeError("Task.scheduler must depend on the step alone; ReduceLROnPlateau needs a metric")
        self._mapper = StateMapper(self._optimizers, parameters, scheduled=bool(self._schedulers))
        self._switch("train")

    @property
    def trains(self) -> bool:
        return bool(self._optimizers)

    @property
    def learning_rate(self) -> float | None:
        """That of its first group of parameters."""
        groups = (group for optimizer in self._optimizers for group in optimizer.param_groups if group["params"])
        rate = next(groups, {}).get("lr")
        return None if rate is None else float(rate)

    def expect_merges(self) -> None:
        """As if it had been made with `merges`."""
        self._must_check_copies = True

    def step(self, gradients: Mapping[str, Tensor], factor: float, offset: int) -> None:
        """Apply `gradients`, scaled in place by `factor`, at the learning rate for this offset."""
        if not self._optimizers:
            return
        self.seek(offset)
        if gradients and factor != 1:
            torch._foreach_mul_(list(gradients.values()), factor)
        for name, gradient in gradients.items():
            self._parameters[name].grad = gradient
        before = sample_weights(self._parameters) if self._must_check_copies else None
        for optimizer in self._optimizers:
            self._count_decay(optimizer)
            optimizer.step()
        for name in gradients:
            self._parameters[name].grad = None
        if before is not None:
            self._refuse_copies(before)

    def seek(self, offset: int) -> None:
        for scheduler in self._schedulers:
            steps = offset // self._batch_size - self.offset // self._batch_size
            if type(scheduler) is LambdaLR and steps > 1:  # its rate depends on the position alone
                scheduler.last_epoch += steps - 1
                steps = 1
            for _ in range(steps):
                scheduler.step()
        self.offset = max(offset, self.offset)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """A schedule-free optimizer holds the weights to evaluate and to save only in its eval mode."""
        self._switch("eval")
        yield
        self._switch("train")

    def state(self) -> OptimizerState:
        """Call it while `evaluating`. The tensors are the live ones."""
        return self._mapper.read()

    def restore(self, saved: OptimizerState, offset: int) -> list[str]:
        """The weights must be restored already. Returns what the user should know."""
        with self.evaluating():
            notices = self._mapper.load(saved)
        self.seek(offset)
        return notices

    def _count_decay(self, optimizer: Optimizer) -> None:
        for group in optimizer.param_groups:
            if share := decay_share(optimizer, group):
                for parameter in group["params"]:
                    if parameter.grad is not None and (name := self._names.get(id(parameter))):
                        self.decay[name] += share

    def _switch(self, mode: str) -> None:
        for optimizer in self._optimizers:
            if callable(switch := getattr(optimizer, mode, None)):
                switch()

    def _refuse_copies(self, before: Mapping[str, Tensor]) -> None:
        self._must_check_copies = False
        for optimizer in self._optimizers:
            if name := find_weight_copy(optimizer, self._parameters, before):
                raise HetPipeError(
                    f"Task.optimizer: {type(optimizer).__name__} keeps its own copy of {name}, so it would undo the "
                    "other workers' steps; set spec.sync.mode to synchronous, or spec.plan.workers to 1"
                )


@contextmanager
def _empty_lists_allowed() -> Iterator[None]:
    """A filter such as `if "lora" in name` may leave nothing on one stage. torch refuses that, but not an empty group.

    Catching its error instead would also drop the task's other optimizers.
    """
    original = Optimizer.__init__

    def initialize(optimizer: Optimizer, params: Any, *rest: Any, **keywords: Any) -> None:
        groups = params if isinstance(params, Tensor) else list(params) or [{"params": []}]
        original(optimizer, groups, *rest, **keywords)

    with patch.object(Optimizer, "__init__", initialize):
        yield
