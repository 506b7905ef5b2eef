"""Takes readings inside a training process, be it a stage or a plain loop.

It acts as the task's scheduler, which both call once a step, so the code under test needs no hooks.
"""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from hetpipe.devices import MIB
from hetpipe.profiling.memory import private_bytes
from hetpipe_core.record import Record

WARMING_STEPS = 8
TIMED_STEPS = 24
COUNTED_STEPS = 4
STEPS = WARMING_STEPS + TIMED_STEPS + COUNTED_STEPS + 4
"""The length of a job that gives all readings."""


class Readings(Record):
    first_parameter: int
    """The place of this process's first parameter in the model, which tells stages apart."""
    step_seconds: float
    peak_mib: float
    """Of tensors on a card. On the CPU, the process's private memory."""
    reserved_mib: float | None
    synchronisations: float
    """How often in a step the training thread waited for the card."""
    attention: list[str]


class StageObserver:
    def __init__(self, folder: str, model: torch.nn.Module) -> None:
        self._folder = Path(folder)
        self._model = model

    def scheduler(self, optimizer: torch.optim.Optimizer, _: int) -> torch.optim.lr_scheduler.LambdaLR:
        script = self._script(optimizer.param_groups[0]["params"])
        reached = 0

        def factor(step: int) -> float:
            nonlocal reached
            while reached < step:
                reached += 1
                next(script, None)
            return 1.0

        return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)

    def _script(self, parameters: list[torch.Tensor]) -> Iterator[None]:
        """Each `yield` lets one step pass. Counting and tracing come after the timing, which they would disturb."""
        device = parameters[0].device
        on_card = device.type == "cuda"
        yield from [None] * WARMING_STEPS
        began = _now(device)
        yield from [None] * TIMED_STEPS
        seconds = _now(device) - began
        peak = torch.cuda.max_memory_allocated(device) if on_card else private_bytes()
        reserved = torch.cuda.max_memory_reserved(device) / MIB if on_card else None
        with _waits_counted(on_card) as waits:
            yield from [None] * COUNTED_STEPS
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True) as trace:
            yield
        places = {id(parameter): place for place, parameter in enumerate(self._model.parameters())}
        readings = Readings(
            first_parameter=min(places[id(parameter)] for parameter in parameters),
            step_seconds=seconds / TIMED_STEPS,
            peak_mib=peak / MIB,
            reserved_mib=reserved,
            synchronisations=len(waits) / COUNTED_STEPS,
            attention=_attention_kernels(trace.events() or []),
        )
        (self._folder / f"{os.getpid()}.json").write_text(readings.model_dump_json())


def read_folder(folder: Path) -> list[Readings]:
    """Each process's readings, in the order of the stages."""
    found = [Readings.model_validate_json(file.read_text()) for file in folder.glob("*.json")]
    return sorted(found, key=lambda readings: readings.first_parameter)


def _now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


@contextmanager
def _waits_counted(on_card: bool) -> Iterator[list[str]]:
    """torch's debug mode warns of copies and of waits for a stream. It misses waits for events and for the device."""
    waits: list[str] = []
    training = threading.current_thread()

    def note(message: object, *_: object) -> None:
        if threading.current_thread() is training and "synchroniz" in str(message):
            waits.append(str(message))

    def noted(wait: Any) -> Any:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            note(wait.__name__)
            return wait(*args, **kwargs)

        return wrapper

    with warnings.catch_warnings(), ExitStack() as stack:
        if on_card:
            torch.cuda.set_sync_debug_mode("warn")
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
        for owner in (torch.cuda, torch.cuda.Event):
            stack.enter_context(mock.patch.object(owner, "synchronize", noted(owner.synchronize)))
        warnings.simplefilter("always")
        warnings.showwarning = note  # type: ignore[assignment]
        yield waits


def _attention_kernels(events: Any) -> list[str]:
    kernels = set()
    for event in events:
        if event.name == "aten::scaled_dot_product_attention" and event.input_shapes[3]:
            kernels.add("a mask")
        elif event.name.startswith("aten::_scaled_dot_product") and "backward" not in event.name:
            kernels.add(event.name.removeprefix("aten::_scaled_dot_product_"))
    return sorted(kernels)
