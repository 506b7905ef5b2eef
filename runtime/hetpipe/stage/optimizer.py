"""The task's optimizer and scheduler for one stage, with their state keyed by parameter name."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError
from hetpipe_core.wsp.samples import ceil_div


def gradient_norm(gradients: Iterable[Tensor]) -> float:
    """What torch's `get_total_norm` gives. A stage's gradients share a device and type, so it need not group them."""
    dense = [gradient.coalesce().values() if gradient.is_sparse else gradient for gradient in gradients]
    return float(torch.linalg.vector_norm(torch.stack(torch._foreach_norm(dense)))) if dense else 0.0


def clip_factor(norm: float, limit: float) -> float:
    """The factor that torch's `clip_grad_norm_` applies. A limit of 0 means no clipping."""
    return min(1.0, limit / (norm + 1e-6)) if limit else 1.0


class StageOptimizer:
    """The scheduler's position is the job's offset divided by `batchSize`. It is restored by stepping up to there,
    which works under any plan, although the parameter groups differ."""

    def __init__(self, task: Task, parameters: Mapping[str, nn.Parameter], batch_size: int, total_samples: int) -> None:
        self._parameters, self._batch_size = parameters, batch_size
        self._optimizer = task.optimizer(list(parameters.items())) if parameters else None
        self._scheduler = None
        self._position = 0
        if self._optimizer is None:
            return
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise HetPipeError(f"Task.optimizer must return a torch optimizer, not {type(self._optimizer).__name__}")
        names = {id(parameter): name for name, parameter in parameters.items()}
        groups = self._optimizer.param_groups
        if any(id(parameter) not in names for group in groups for parameter in group["params"]):
            raise HetPipeError("Task.optimizer must optimize the parameters that it is given, not the whole model's")
        self._names = [[names[id(parameter)] for parameter in group["params"]] for group in groups]
        if task.scheduler is not None:
            warnings.filterwarnings("ignore", message=r"Detected call of `lr_scheduler\.step\(\)` before")
            self._scheduler = task.scheduler(self._optimizer, ceil_div(total_samples, batch_size))
            if isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                raise HetPipeError("Task.scheduler must depend on the step alone; ReduceLROnPlateau needs a metric")
        self._first_settings = [_settings(group) for group in groups]

    def step(self, gradients: Mapping[str, Tensor], factor: float, offset: int) -> None:
        """Apply `gradients`, scaled in place by `factor`, at the learning rate for this offset."""
        if self._optimizer is None or not gradients:
            return
        self.seek(offset)
        if factor != 1:
            torch._foreach_mul_(list(gradients.values()), factor)
        for name, gradient in gradients.items():
            self._parameters[name].grad = gradient
        self._optimizer.step()
        for name in gradients:
            self._parameters[name].grad = None

    def seek(self, offset: int) -> None:
        position = offset // self._batch_size
        if type(self._scheduler) is torch.optim.lr_scheduler.LambdaLR and self._position < position:
            self._scheduler.last_epoch += position - 1 - self._position  # its rate depends on the position alone
            self._position = position - 1
        while self._scheduler is not None and self._position < position:
            self._scheduler.step()
            self._position += 1

    def state(self) -> dict[str, dict[str, Any]]:
        """For each parameter: its state, and what the optimizer has changed in its group, such as a step count."""
        if self._optimizer is None:
            return {}
        found = {}
        for group, names, first in zip(self._optimizer.param_groups, self._names, self._first_settings, strict=True):
            changed = {key: value for key, value in _settings(group).items() if value != first.get(key)}
            for name, parameter in zip(names, group["params"], strict=True):
                found[name] = {"state": dict(self._optimizer.state.get(parameter, {})), "group": changed}
        return found

    def restore(self, saved: Mapping[str, Mapping[str, Any]], offset: int) -> None:
        if self._optimizer is None:
            return
        whole = self._optimizer.state_dict()
        for group, names in zip(whole["param_groups"], self._names, strict=True):
            for name, index in zip(names, group["params"], strict=True):
                if name in saved:
                    group.update(saved[name]["group"])
                    if saved[name]["state"]:
                        whole["state"][index] = saved[name]["state"]
        self._optimizer.load_state_dict(whole)
        self.seek(offset)


def _settings(group: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in group.items() if key != "lr" and isinstance(value, int | float)}
