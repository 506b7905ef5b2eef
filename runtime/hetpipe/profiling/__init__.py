"""Measures a job's model on one device, layer by layer, and checks that HetPipe will train it rightly.

Read `measure_profile` below, then `measurement`, which fills the profile in. The layers (`layered`) get batches
(`samples`) in `walk`, which runs `passes` and `times`; `sizes`, `whole`, `optimizer_cost` and `push_cost` give the
other figures, with the help of `memory` and `sampled_kernels`. `rehearsal` compares `rehearsed_worker` with
`plain_steps`.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hetpipe.devices import MIB, UnusableDevice
from hetpipe.failures import is_device_fault, is_out_of_memory
from hetpipe.loading import load_task
from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.measurement import Profiler
from hetpipe.profiling.memory import private_memory
from hetpipe.randomness import randomness_kept
from hetpipe.splitting import Unsplittable, check_split
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.side_effects import muted
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import Division, Profile

__all__ = ["measure_profile"]

_SMALLER = "set spec.precision to bf16 or fp16, set spec.frozenPrecision, or use shorter samples"


def measure_profile(spec: JobSpec, device: torch.device, product: str, division: Division | None = None) -> Profile:
    """Divides the model into blocks, or into operators if `division` asks for that or blocks do not serve.

    A model that cannot be cut gets one layer, and the reason. The random generators stay as they were.
    """
    with randomness_kept(device), _like_a_stage(device), torch.enable_grad():
        with private_memory() as loading:
            task = load_task(spec, watch_constructors=True)
        measurement = Profiler(task, spec, device, product, loading.peak)
        refusals: list[Unsplittable] = []
        for splitter in _splitters(measurement, division, refusals):
            try:
                return _measure_cut(measurement, splitter)
            except Unsplittable as refusal:
                refusals.append(refusal.with_traceback(None))
        return _measure_whole(measurement, str(refusals[0]))


def _splitters(measurement: Profiler, division: Division | None, refusals: list[Unsplittable]) -> Iterator[Splitter]:
    """In the order in which to try them. Blocks come last if they are too few for the job's stages."""
    spec, too_coarse = measurement.spec, []
    divisions: list[Division] = ["operators"] if division == "operators" else ["blocks", "operators"]
    for each in divisions:
        try:
            with private_memory() as dividing:
                splitter = Splitter(measurement.task, spec.seed, each)
        except Unsplittable as refusal:
            refusals.append(refusal)
            continue
        if not refusals:  # later on, what the profiler itself has used would count too
            measurement.startup_bytes = max(measurement.startup_bytes, dividing.peak)
        if each == "blocks" and len(splitter.layers.names) < (spec.plan.stages_per_worker or 2):
            too_coarse.append(splitter)
        else:
            yield splitter
    yield from (splitter for splitter in too_coarse if len(splitter.layers.names) > 1)


def _measure_cut(measurement: Profiler, splitter: Splitter) -> Profile:
    spec, device, product = measurement.spec, measurement.device, measurement.product
    try:
        check_split(splitter, spec, device)
        with muted(measurement.task):
            return measurement.profile(LayeredModel(measurement.task, splitter, device))
    except (RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise UnusableDevice(f"one layer of the model does not fit {product}; {_SMALLER}") from None
        if is_device_fault(error):
            raise
        # If the fault is in the user's own code, measuring that raises it again.
        raise Unsplittable(f"its layers fail on {product} at {spec.precision}: {error}") from error


def _measure_whole(measurement: Profiler, reason: str) -> Profile:
    model = LayeredModel(measurement.task, None, measurement.device)
    private = model.weight_bytes() - model.tensors.mapped_bytes(model.tensors.tensors)
    if model.device.type == "cpu" and private > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2:
        raise HetPipeError(f"the whole model ({private // MIB:,} MiB) is too large for this machine, and {reason}")
    try:
        with muted(measurement.task):
            return measurement.profile(model).model_copy(update={"unsplittable": reason})
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
    raise UnusableDevice(f"the whole model does not fit {measurement.product} ({_SMALLER}), and {reason}")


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
