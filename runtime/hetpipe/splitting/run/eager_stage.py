"""A stage that holds the whole model, and so runs the user's code as it is."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import load_batch, to_device
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.interface import Purpose, Value
from hetpipe.splitting.objective import autocast, call_objective
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec


class EagerStage:
    first_value = 0

    def __init__(
        self,
        task: Task,
        spec: JobSpec,
        inventory: ModelTensors,
        device: torch.device,
        order: Sequence[str] | None = None,
        changing: Collection[str] | None = None,
    ) -> None:
        self._task, self._inventory, self._precision, self._device = task, inventory, spec.precision, device
        self._names = list(inventory.tensors if order is None else order)
        for name in inventory.tensors:
            inventory.move(name, device)
        self.trainable = {name: inventory.trainable[name] for name in self._names if name in inventory.trainable}
        self.aliases = inventory.aliases
        task.model.train()
        self._training = True
        changing = self._find_changing(spec) if changing is None else changing
        self._changing = [name for name in self._names if name in changing]

    def state(self) -> dict[str, Tensor]:
        return self._inventory.by_key(self._names)

    def borrowed(self) -> dict[str, Tensor]:
        return {}

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self._inventory.tensors[name] for name in self._changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        return 0, [to_device(batch, self._device)]

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        """There is only the user's code to run."""

    def run(
        self, purpose: Purpose, graph: int, weights: Mapping[str, Tensor], inputs: Sequence[Any]
    ) -> dict[str, Value]:
        if self._training != (purpose == "train"):
            self._training = purpose == "train"
            self._task.model.train(self._training)
        versions = {name: weights[name] for name, own in self.trainable.items() if weights[name] is not own}
        places = [(weight, weight.data) for weight in self.trainable.values()]
        with self._inventory.replaced(versions), autocast(self._device.type, self._precision):
            results = call_objective(self._task, purpose, inputs[0])
        for weight, place in places:
            # After `weight.data = value`, or an RNN's flatten_parameters, the flat vector would miss every update.
            if weight.data_ptr() != place.data_ptr():
                weight.data = place.copy_(weight.data)
        self._follow_assignments()
        return results

    def _follow_assignments(self) -> None:
        """After `self.buffer = value` the model holds a new tensor, which takes the old one's place here."""
        for name in self._inventory.buffers:
            if (now := self._inventory.current(name)) is not None:
                self._inventory.tensors[name] = now

    def _find_changing(self, spec: JobSpec) -> set[str]:
        """Runs one minibatch on copies of the buffers."""
        task, inventory = self._task, self._inventory
        copies = {name: inventory.tensors[name].clone() for name in inventory.buffers}
        if not copies:
            return set()
        state = PythonState(task)
        with randomness_kept(self._device), inventory.replaced(copies), torch.no_grad():
            batch = load_batch(task, task.data, range(min(spec.batch_size, len(task.data))), spec.seed)
            with autocast(self._device.type, self._precision), torch.enable_grad():
                call_objective(task, "train", to_device(batch, self._device))
            after = {name: inventory.current(name) for name in copies}
        state.restore()
        return {name for name, now in after.items() if now._version or not _same(now, inventory.tensors[name])}


def _same(one: Tensor, other: Tensor) -> bool:
    return one.layout != torch.strided or torch.equal(one, other)
