"""A stage that holds the whole model, and so runs the user's code as it is."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.data.batches import to_device
from hetpipe.data.sampling import first_samples
from hetpipe.failures import is_out_of_memory
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.interface import Neighbour, Purpose, Value
from hetpipe.splitting.objective import autocast, call_objective, set_mode
from hetpipe.splitting.side_effects import muted
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec


class EagerStage:
    """`order`, `changing` and `ties` come from the division, if other workers of the job are cut."""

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
        self._task, self._precision, self._device = task, spec.precision, device
        self.tensors, self.aliases, self.ties = tensors, tensors.aliases, ties or {}
        self.owned = list(tensors.tensors if order is None else order)
        self.trainable = {name: tensors.trainable[name] for name in self.owned if name in tensors.trainable}
        self.shared: dict[str, nn.Parameter] = {}
        self.borrowed_names: list[str] = []
        self.notices: list[str] = []
        tensors.place(tensors.tensors, device)
        set_mode(task.model, True)
        self._training = True
        changing = self._find_changing(spec, example) if changing is None else changing
        self._changing = [name for name in self.owned if name in changing]
        if spec.compile:
            self._task = dataclasses.replace(task, loss=torch.compile(task.loss))

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self.tensors.tensors[name] for name in self._changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        return 0, [to_device(batch, self._device)]

    def later_stages_need_batch(self, purpose: Purpose, graph: int) -> bool:
        return False

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        """There is only the user's code to run."""

    def run(self, purpose: Purpose, graph: int, inputs: Sequence[Any]) -> dict[str, Value]:
        if self._training != (purpose == "train"):
            self._training = purpose == "train"
            set_mode(self._task.model, self._training)
        with autocast(self._device.type, self._precision):
            results = call_objective(self._task, purpose, inputs[0])
        self.tensors.follow_assignments(self.tensors.buffers)
        return results

    def is_joint(self, purpose: Purpose, graph: int) -> bool:
        return False

    def run_jointly(self, batch: Any, upstream: Neighbour | None, downstream: Neighbour | None) -> dict[str, Value]:
        return self.run("metrics", *self.admit("metrics", batch))

    def _find_changing(self, spec: JobSpec, example: Any) -> set[str]:
        """The batch may be larger than the job's own, so what autograd saves is dropped if the loss can do without."""
        if not self.tensors.buffers:
            return set()
        try:
            with torch.autograd.graph.saved_tensors_hooks(lambda _: None, _refuse_unpacking):
                return self._changed_by_a_pass(spec, example)
        except Exception as error:
            if is_out_of_memory(error):
                raise
        return self._changed_by_a_pass(spec, example)  # it takes gradients itself, or uses torch.func

    def _changed_by_a_pass(self, spec: JobSpec, example: Any) -> set[str]:
        """Runs a small batch on copies of the buffers."""
        task, tensors = self._task, self.tensors
        copies = {name: tensors.tensors[name].clone() for name in tensors.buffers}
        state = PythonState(task)
        try:
            with randomness_kept(self._device), muted(task), tensors.replaced(copies), torch.no_grad():
                batch = first_samples(task, spec.seed) if example is None else copy.deepcopy(example)
                with autocast(self._device.type, self._precision), torch.enable_grad():
                    call_objective(task, "train", to_device(batch, self._device))
                after = {name: tensors.current(name) for name in copies}
        finally:
            state.restore()
        return {name for name, now in after.items() if now._version or not _same(now, tensors.tensors[name])}


def _refuse_unpacking(_: None) -> Tensor:
    raise RuntimeError("this pass keeps no tensors for a backward pass")


def _same(one: Tensor, other: Tensor) -> bool:
    return one.layout != torch.strided or torch.equal(one, other)
