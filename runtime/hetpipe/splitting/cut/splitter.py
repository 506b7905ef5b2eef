"""Divides a task's model into layers, and gives graphs that are all cut into those layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import map_leaves
from hetpipe.data.sampling import first_samples
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.blocks.division import BlockDivision
from hetpipe.splitting.blocks.graph import BlockSegment
from hetpipe.splitting.blocks.stand_ins import StandIns
from hetpipe.splitting.cut.division import OperatorDivision
from hetpipe.splitting.export.hazards import refuse_hooks_on_ties
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.graph import Graph
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import set_mode
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision
from hetpipe_core.formats.profile import Division

CPU = torch.device("cpu")
_NOISE = 65537
"""So many random values are repeated. The number is prime, so that rows differ."""


class Splitter:
    """The layers come from one pass that is the same in every process: two samples, train mode, no autocast."""

    def __init__(self, task: Task, seed: int, division: Division = "operators", example: Any = None) -> None:
        self.task, self.division = task, division
        self.tensors = ModelTensors(task.model)
        _refuse_int8_params(self.tensors)
        self.notices: list[str] = []
        """What to tell the user. Each new graph may add to it."""
        set_mode(task.model, True)
        if example is None:
            with randomness_kept():
                example = first_samples(task, seed)
        self.stand_ins = StandIns(task, self.tensors)
        self._division: BlockDivision | OperatorDivision
        if division == "blocks":
            self._division = BlockDivision(self.stand_ins, example, self.notices)
        else:
            self._division = OperatorDivision(task, self.tensors, example, self.notices)
        self.layers = self._division.layers
        users = {name: sorted(self.layers.holders(name)) for name in self.tensors.trainable}
        self.ties = {name: layers for name, layers in users.items() if len(layers) > 1}
        """Each trainable weight that several layers use, with its owner's layer and then its readers'."""
        refuse_hooks_on_ties(self.ties, self.tensors)

    def graph(self, purpose: Purpose, batch: Any, precision: Precision, device: torch.device) -> Graph:
        """For metrics, Unsplittable means only that the stages must compute them together."""
        return self._division.graph(purpose, batch, precision, device)

    def skip(self, graph: Graph, layer: int, inputs: Sequence[Any], device: torch.device) -> list[Any]:
        """The next layer's inputs, with noise for what this layer would compute. It reads no weight."""
        segment = graph.segment(layer, layer, CPU)
        modules = segment.modules() if isinstance(segment, BlockSegment) else {}
        state = PythonState(self.task, modules)
        try:
            with self.stand_ins.installed(segment.reads) as kernels:
                if isinstance(segment, BlockSegment):
                    segment.execute = kernels.run
                outputs = list(segment(map_leaves(list(inputs), _on_host)))
                computed = list(map(kernels.depends_on_weights, outputs))
        finally:
            state.restore()
        return [_handed_on(value, is_noise, device) for value, is_noise in zip(outputs, computed, strict=True)]

    def owned(self, first_layer: int, last_layer: int) -> list[str]:
        """The weights and changing buffers of these layers, in the order of the flat vector."""
        tensors, layers = self.tensors, self.layers
        names = [
            name
            for name in tensors.tensors
            if name in tensors.keys or name in tensors.trainable or name in layers.changing
        ]
        return sorted((name for name in names if first_layer <= layers.owner(name) <= last_layer), key=layers.owner)

    def borrowed(self, first_layer: int, last_layer: int) -> list[str]:
        """The frozen weights of earlier layers that these read."""
        return [name for name in self._foreign(first_layer, last_layer) if name not in self.tensors.trainable]

    def shared(self, first_layer: int, last_layer: int) -> list[str]:
        """The trainable weights of earlier layers that these read."""
        return [name for name in self._foreign(first_layer, last_layer) if name in self.ties]

    def _foreign(self, first_layer: int, last_layer: int) -> list[str]:
        return [
            name
            for name in self.owned(0, first_layer - 1)
            if any(first_layer <= layer <= last_layer for layer in self.layers.holders(name))
        ]


def _refuse_int8_params(tensors: ModelTensors) -> None:
    """Their scales move to the module when it first runs, where no layer is seen to use them."""
    for name, tensor in tensors.tensors.items():
        if "SCB" in vars(tensor):
            raise Unsplittable(
                f"{name} is an Int8Params of bitsandbytes, whose scales cannot be divided among stages",
                "use spec.frozenPrecision: int8 in place of load_in_8bit",
            )


def _on_host(_: str, leaf: Any) -> Any:
    return leaf.cpu() if isinstance(leaf, Tensor) else leaf


def _handed_on(value: Any, is_noise: bool, device: torch.device) -> Any:
    if not isinstance(value, Tensor):
        return value
    if is_noise and value.is_floating_point():
        noise = torch.randn(_NOISE, generator=torch.Generator().manual_seed(0)).to(device, value.dtype)
        made = noise.repeat(value.numel() // _NOISE + 1)[: value.numel()].view(value.shape).clone()
    else:
        made = value.detach().to(device)
    return made.requires_grad_(value.requires_grad)
