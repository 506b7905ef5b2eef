"""Trains a small model for a few steps with HetPipe's own machinery and with a plain loop, and compares the two.

It looks for no fault in particular, so it also finds kinds that no other check knows. It runs on the CPU.
"""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import nn

from hetpipe.data.batches import load_batch
from hetpipe.data.sampling import probe_data
from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.plain_steps import PlainRun, plain_steps, values
from hetpipe.profiling.rehearsed_worker import RehearsedWorker
from hetpipe.randomness import seed_everything
from hetpipe.splitting.checks.gradients import first_unlike_gradient
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.interface import StageModel
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.splitting.run.eager_stage import EagerStage
from hetpipe.splitting.run.graph_stage import GraphStage
from hetpipe.weights.absent import WeightNotHere
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError

WEIGHT_BYTES = 32 * 2**20
ACTIVATION_BYTES = 32 * 2**20
"""A model is rehearsed if its weights, and what it keeps for `SAMPLES` samples, are no larger than these."""
SAMPLES = 4
STEPS = 3
STAGES = 4
TOLERANCE = 1e-3
"""Relative to how far a tensor has moved."""
CPU = torch.device("cpu")


def rehearse(model: LayeredModel, spec: JobSpec) -> list[str]:
    """Returns notices. Raises Unsplittable if only the cut model trains differently, and refuses if the whole does."""
    rehearsal = _Rehearsal(model, spec)
    try:
        expected = rehearsal.plainly(spec.seed)
    except Exception as error:  # a fault in the task's code shows elsewhere too, but some kernels need a card
        return [f"training was not rehearsed, since a plain loop fails on the CPU: {_summary(error)}"]
    if not all(bool(gradient.to_dense().isfinite().all()) for step in expected.gradients for gradient in step.values()):
        return ["training was not rehearsed, since a plain loop gives gradients that are NaN or infinite"]
    cut = len(model.layers.names) > 1
    if not (resumed := rehearsal.difference(expected, cut, resume=True)):
        return []
    if _first_unlike(expected, rehearsal.plainly(spec.seed + STEPS).end):
        return ["training could not be compared with a plain loop, since two plain loops give different weights"]
    if not (found := rehearsal.difference(expected, cut, resume=False)):
        return [
            f"a job that resumes from a checkpoint will not go on exactly: after a trial restore, {resumed}; "
            "make the optimizer's state_dict and load_state_dict cover all its state"
        ]
    if cut and not (found_whole := rehearsal.difference(expected, False, resume=False)):
        mend = "make the optimizer and any hooks use only the parameters that they are given, each by itself"
        raise Unsplittable(f"in a rehearsal of {STEPS} steps on several stages, {found}", mend)
    raise HetPipeError(
        f"{spec.task} would not train as it does in a plain loop: in a rehearsal of {STEPS} steps, "
        f"{found_whole if cut else found}. Look for code that keeps its own reference to a parameter's `.data` or "
        "`.grad`, or that changes them outside the optimizer's step"
    )


class _Rehearsal:
    def __init__(self, model: LayeredModel, spec: JobSpec) -> None:
        self._model, self._task = model, model.task
        self._spec = spec.model_copy(update={"precision": "fp32", "compile": None})
        data, picker = probe_data(model.task, spec), random.Random(spec.seed)
        draws = [picker.choices(range(len(data)), k=min(SAMPLES, spec.batch_size)) for _ in range(STEPS)]
        self._batches = [load_batch(model.task, data, rows, spec.seed) for rows in draws]

    def plainly(self, seed: int) -> PlainRun:
        with self._afresh():
            return plain_steps(self._task, self._model.tensors, self._batches, seed)

    def difference(self, expected: PlainRun, cut: bool, resume: bool) -> str | None:
        try:
            with self._afresh():
                return self._train(expected, RehearsedWorker(self._task, self._stages(cut)), resume)
        except WeightNotHere as error:
            return f"the task's code uses {error.name} on a stage that does not hold it"
        except Exception as error:
            if not (cut or resume):
                raise
            return f"it fails with {_summary(error)}"

    def _train(self, expected: PlainRun, worker: RehearsedWorker, resume: bool) -> str | None:
        """Each step takes the plain loop's gradients, once its own are seen to equal them. Adam would otherwise blow
        up the rounding in a gradient that is nearly zero."""
        tolerance = max(TOLERANCE, 16 * expected.rounding)
        with worker.running():
            for step, (batch, gradients) in enumerate(zip(self._batches, expected.gradients, strict=True)):
                if resume and step == STEPS - 1:
                    worker.resume()
                seed_everything(self._spec.seed + step)
                if name := first_unlike_gradient(gradients, worker.gradients(batch), tolerance):
                    return f"{name} gets another gradient than in a plain loop at step {step + 1}"
                worker.step(gradients)
        name = _first_unlike(expected, values(self._model.tensors))
        return name and f"{name} ends up unlike a plain loop's"

    def _stages(self, cut: bool) -> list[StageModel]:
        model, count = self._model, len(self._model.layers.names)
        if not cut or model.splitter is None:
            return [EagerStage(self._task, self._spec, model.tensors, CPU)]
        stages = min(STAGES, count)
        edges = [count * stage // stages for stage in range(stages + 1)]
        return [GraphStage(model.splitter, first, end - 1, self._spec, CPU) for first, end in pairwise(edges)]

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        """Whatever the block does to the model is undone."""
        tensors, state = self._model.tensors, PythonState(self._task)
        try:
            with tensors.visiting(tensors.slots, CPU), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                for tensor in tensors.tensors.values():
                    if type(tensor) is nn.Parameter and not tensor.requires_grad:  # a hook may write to it
                        tensor.data = tensor.data.clone()
                yield
        finally:
            state.restore()


def _first_unlike(expected: PlainRun, found: dict[str, torch.Tensor]) -> str | None:
    for name, end in expected.end.items():
        if name not in found or found[name].shape != end.shape:
            return name
        if not end.is_floating_point():
            if not torch.equal(end, found[name]):
                return name
            continue
        rounding = max(torch.finfo(end.dtype).eps, 0.0 if name in expected.gradients[0] else expected.rounding)
        wanted, got = (tensor.double().nan_to_num(0, 0, 0) for tensor in (end, found[name]))
        start = expected.start[name].double().nan_to_num(0, 0, 0) if expected.start[name].shape == end.shape else 0
        if (wanted - got).norm() > TOLERANCE * (wanted - start).norm() + 16 * rounding * wanted.norm() + 1e-12:
            return name
    return None


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0][:200]
