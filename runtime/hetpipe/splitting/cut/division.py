"""Divides a model between the operators of its exported graph."""

from typing import Any

import torch

from hetpipe.data.batches import leaves
from hetpipe.splitting.cut.layers import find_layers
from hetpipe.splitting.cut.liveness import Flow
from hetpipe.splitting.cut.segments import CutGraph
from hetpipe.splitting.export.capture import capture
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import spared_modules
from hetpipe.splitting.refusal import USE_TASK_LOG, Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision


class OperatorDivision:
    """Stored profiles and plans number these layers, so how they are found must never change."""

    def __init__(self, task: Task, tensors: ModelTensors, example: Any, notices: list[str]) -> None:
        self._task, self._tensors = task, tensors
        self._first = Flow(capture(task, tensors, "train", example, "fp32"), tensors)
        self.layers = find_layers(self._all_in_train_mode(example) or self._first, tensors)
        for line in self._first.trace.output_lines:
            notices.append(f"this line writes nothing when the model is cut; {USE_TASK_LOG}\n  at {line}")

    def _all_in_train_mode(self, example: Any) -> Flow | None:
        """The layers were first defined with every module in train mode, also those that now stay in eval mode."""
        spared = spared_modules(self._task.model)
        if not spared:
            return None
        modules = spared.copy()
        spared.clear()
        try:
            return Flow(capture(self._task, self._tensors, "train", example, "fp32"), self._tensors)
        except Unsplittable:  # then there is no stored profile to agree with
            return None
        finally:
            spared += modules

    def graph(self, purpose: Purpose, batch: Any, precision: Precision, device: torch.device) -> CutGraph:
        flow = self._first
        if (purpose, precision) != ("train", "fp32") or not flow.trace.guard.admits(leaves(batch)):
            flow = Flow(capture(self._task, self._tensors, purpose, batch, precision, device.type), self._tensors)
        return CutGraph(flow, self.layers, self._tensors)
