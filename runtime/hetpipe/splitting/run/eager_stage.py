"""A stage that holds the whole model, and so runs the user's code as it is."""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.data.batches import first_samples, to_device
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.interface import Neighbour, Purpose, Value
from hetpipe.splitting.objective import autocast, call_objective, set_mode
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec


class EagerStage:
    first_value = 0

    def __init__(
        self,
        task: Task,
        spec: JobSpec,
        tensors: ModelTensors,
        device: torch.device,
        order: Sequence[str] | None = None,
        changing: Collection[str] | None = None,
        example: Any = None,
        ties: dict[str, list[int]] | None = None,
    ) -> None:
        self._task, self._tensors, self._precision, self._device = task, tensors, spec.precision, device
        self._names = list(tensors.tensors if order is None else order)
        for name in tensors.tensors:
            tensors.move(name, device)
        self.trainable = {name: tensors.trainable[name] for name in self._names if name in tensors.trainable}
        self.aliases = tensors.aliases
        self.tensors, self.owned, self.ties = tensors, self._names, ties or {}
        self.shared: dict[str, nn.Parameter] = {}
        self.borrowed_names: list[str] = []
        self.notices: list[str] = []
        set_mode(task.model, True)
        self._training = True
        changing = self._find_changing(spec, example) if changing is None else changing
        self._changing = [name for name in self._names if name in changing]

    def state(self) -> dict[str, Tensor]:
        return self._tensors.by_key(self._names)

    def borrowed(self) -> dict[str, Tensor]:
        return {}

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self._tensors.tensors[name] for name in self._changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        return 0, [to_device(batch, self._device)]

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        """There is only the user's code to run."""

    def later_stages_need_batch(self, purpose: Purpose, graph: int) -> bool:
        return False

    def is_joint(self, purpose: Purpose, graph: int) -> bool:
        return False

    def run_jointly(self, batch: Any, upstream: Neighbour | None, downstream: Neighbour | None) -> dict[str, Value]:
        return self.run("metrics", 0, [to_device(batch, self._device)])

    def run(self, purpose: Purpose, graph: int, *arguments: Any) -> dict[str, Value]:
        weights, inputs = arguments if len(arguments) == 2 else (self.trainable, *arguments)
        if self._training != (purpose == "train"):
            self._training = purpose == "train"
            set_mode(self._task.model, self._training)
        versions = {name: weights[name] for name, own in self.trainable.items() if weights[name] is not own}
        places = [(weight, weight.data) for weight in self.trainable.values()]
        with self._tensors.replaced(versions), autocast(self._device.type, self._precision):
            results = call_objective(self._task, purpose, inputs[0])
        for weight, place in places:
            # After `weight.data = value`, or an RNN's flatten_parameters, the flat vector would miss every update.
            if weight.data_ptr() != place.data_ptr():
                weight.data = place.copy_(weight.data)
        self._follow_assignments()
        return results

    def _follow_assignments(self) -> None:
        """After `self.buffer = value` the model holds a new tensor, which takes the old one's place here."""
        for name in self._tensors.buffers:
            if (now := self._tensors.current(name)) is not None:
                self._tensors.tensors[name] = now

    def _find_changing(self, spec: JobSpec, example: Any) -> set[str]:
        """Runs one minibatch on copies of the buffers."""
        task, tensors = self._task, self._tensors
        copies = {name: tensors.tensors[name].clone() for name in tensors.buffers}
        if not copies:
            return set()
        state = PythonState(task)
        with randomness_kept(self._device), tensors.replaced(copies), torch.no_grad():
            batch = first_samples(task, spec.seed) if example is None else copy.deepcopy(example)
            with autocast(self._device.type, self._precision), torch.enable_grad():
                call_objective(task, "train", to_device(batch, self._device))
            after = {name: tensors.current(name) for name in copies}
        state.restore()
        return {name for name, now in after.items() if now._version or not _same(now, tensors.tensors[name])}


def _same(one: Tensor, other: Tensor) -> bool:
    return one.layout != torch.strided or torch.equal(one, other)
