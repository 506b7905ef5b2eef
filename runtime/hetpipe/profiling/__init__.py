"""Measures a job's model on one device, layer by layer.

Read `measure_profile` below, then `subjects` (what is run), `passes`, `times`, `sizes` and `optimizer_cost`.
"""

import functools
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hetpipe.data.batches import load_batch
from hetpipe.devices import MIB, UnusableDevice
from hetpipe.loading import load_task
from hetpipe.profiling.optimizer_cost import optimizer_cost
from hetpipe.profiling.resting import rested_seconds
from hetpipe.profiling.samples import SampledBatches, batch_sizes, survey
from hetpipe.profiling.sizes import layer_sizes
from hetpipe.profiling.subjects import CutSubjects, Subject, whole_subject
from hetpipe.profiling.times import layer_times
from hetpipe.randomness import randomness_kept
from hetpipe.splitting import Unsplittable, check_split
from hetpipe.splitting.cut.layers import LayerMap
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import CardProfile, Division, Profile

__all__ = ["measure_profile"]

_SMALLER = "lower spec.batchSize, or set spec.precision to bf16 or fp16"


def measure_profile(spec: JobSpec, device: torch.device, product: str, division: Division | None = None) -> Profile:
    """Changes no weight, buffer or random state. A model that cannot be cut gets one layer, and the reason."""
    with randomness_kept(device), _like_a_stage(device), torch.enable_grad():
        task = load_task(spec)
        batches = survey(task, spec)
        try:
            return _measure_layers(task, spec, batches, device, product)
        except Unsplittable as refusal:
            reason = str(refusal)
        return _measure_whole(task, spec, batches, device, product, reason)


def _measure_layers(task: Task, spec: JobSpec, batches: SampledBatches, device: torch.device, product: str) -> Profile:
    splitter = Splitter(task, spec.seed)
    startup_mib = _peak_ram_mib()
    check_split(splitter, spec)
    subjects = CutSubjects(splitter, spec.precision, device)
    subjects(load_batch(task, task.data, batches.typical, spec.seed))
    subjects.check_variety(batches.outlines, _minibatches(task, spec))
    try:
        return _measure(task, spec, batches, subjects, splitter.layout, device, product, startup_mib)
    except torch.OutOfMemoryError:
        raise UnusableDevice(f"one layer of the model does not fit {product}; {_SMALLER}") from None
    except RuntimeError as error:  # if the fault is in the user's own code, measuring that raises it again
        raise Unsplittable(f"its exported graph fails on {product} at {spec.precision}: {error}") from error


def _measure_whole(
    task: Task, spec: JobSpec, batches: SampledBatches, device: torch.device, product: str, reason: str
) -> Profile:
    state, layout = PythonState(task), LayerMap(["model"], {}, frozenset())
    subjects = functools.partial(whole_subject, task, ModelTensors(task.model), device)
    task.model.train()
    try:
        profile = _measure(task, spec, batches, subjects, layout, device, product, _peak_ram_mib())
    except torch.OutOfMemoryError:
        raise UnusableDevice(f"the whole model does not fit {product} ({_SMALLER}), and {reason}") from None
    finally:
        state.restore()
    return profile.model_copy(update={"unsplittable": reason})


def _measure(
    task: Task,
    spec: JobSpec,
    batches: SampledBatches,
    subject_of: Callable[[Any], Subject],
    layout: LayerMap,
    device: torch.device,
    product: str,
    startup_mib: int,
) -> Profile:
    def subject(indices: list[int]) -> Subject:
        return subject_of(load_batch(task, task.data, indices, spec.seed))

    subjects = {size: subject(batches.typical[:size]) for size in batch_sizes(spec.batch_size)}
    trainable = subjects[spec.batch_size].inventory.trainable
    seconds = layer_times(subjects, spec.precision, device)
    size = max(seconds)
    layers = layer_sizes(subject(batches.longest[:size]), layout, size, spec.precision, device)
    optimizer_seconds, optimizer_copies = optimizer_cost(task, trainable, device)
    if spec.devices.kind == "emulated":
        for batch, rested in rested_seconds({batch: subjects[batch] for batch in seconds}, spec.precision).items():
            ratio = rested / sum(map(sum, seconds[batch]))
            seconds[batch] = [(forward * ratio, backward * ratio) for forward, backward in seconds[batch]]
    memory_mib = torch.cuda.get_device_properties(device).total_memory // MIB if device.type == "cuda" else None
    return Profile(
        model=spec.task,
        layers=layers,
        seconds={product: dict(sorted(seconds.items()))},
        cards={product: CardProfile(memory_mib=memory_mib, optimizer_seconds=optimizer_seconds)},
        value_bytes=max(4, *(parameter.element_size() for parameter in trainable.values())),
        optimizer_copies=optimizer_copies,
        samples=len(task.data),
        startup_mib=startup_mib,
    )


def _minibatches(task: Task, spec: JobSpec) -> int:
    return spec.minibatches or (spec.epochs or 1) * len(task.data) // spec.batch_size


@contextmanager
def _like_a_stage(device: torch.device) -> Iterator[None]:
    if device.type == "cuda":
        with torch.cuda.device(device):
            yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _peak_ram_mib() -> int:
    if sys.platform == "linux":  # where getrusage would report the parent's peak, if that was higher
        status = Path("/proc/self/status").read_text()
        if "VmHWM:" in status:
            return int(status.partition("VmHWM:")[2].split()[0]) // 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (MIB if sys.platform == "darwin" else 1024)
