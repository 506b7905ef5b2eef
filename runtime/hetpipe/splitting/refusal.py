"""The error for a model that cannot be cut, and the search for the user's line."""

import linecache
import os
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

import torch

from hetpipe_core.errors import HetPipeError

WAY_OUT = "or train the model whole, on one-stage workers (spec.plan.stagesPerWorker: 1)"
USE_TASK_LOG = "report values with Task.log"
KEEP_IN_BUFFER = f"keep that value in a buffer or {USE_TASK_LOG}"
_INSTALLED = ("site-packages", "dist-packages")
_OWN = ("splitting", "weights", "data")
_MACHINERY = (
    str(Path(torch.__file__).parent),
    *(str(Path(__file__).parent.with_name(name)) + os.sep for name in _OWN),
    "<",
)
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Unsplittable(HetPipeError):
    """The model would not train as it does in plain PyTorch if it were cut."""

    def __init__(self, cause: str, mend: str = "change that", line: str | None = None) -> None:
        where = f"\n  at {line}" if line else ""
        super().__init__(f"the model cannot be cut into stages: {cause}{where}\nEither {mend}, {WAY_OUT}.")


def is_model_code(filename: str) -> bool:
    if filename.startswith(_MACHINERY) or "/sympy/" in filename:
        return False
    return is_installed(filename) or not filename.startswith(_STANDARD_LIBRARY)


def describe_line(filename: str, number: int | None) -> str:
    return f"{filename}:{number}: {linecache.getline(filename, number or 0).strip()}"


def model_line(frames: Iterable[traceback.FrameSummary] | None = None) -> str | None:
    """The innermost line of the model's code, and if that is a library's, also the user's line that led there."""
    stack = list(traceback.extract_stack() if frames is None else frames)
    start = max((index for index, frame in enumerate(stack) if frame.name == "call_objective"), default=len(stack))
    inside = [frame for frame in stack[start:] if is_model_code(frame.filename)]
    own = [frame for frame in inside[:-1] if not is_installed(frame.filename)]
    shown = inside[-1:] + (own[-1:] if inside and is_installed(inside[-1].filename) else [])
    return "\n  called from ".join(describe_line(frame.filename, frame.lineno) for frame in shown) or None


def explain_failure(error: Exception) -> Unsplittable:
    """Says why export raised this."""
    line = model_line(traceback.extract_tb(error.__traceback__))
    summary = next(iter(str(error).strip().splitlines()), "")
    if type(error).__name__ in ("GuardOnDataDependentSymNode", "DataDependentOutputException"):
        return Unsplittable(
            "its Python code depends on the values in a tensor",
            "use torch.where in place of `if`, and .item() in place of float()",
            line,
        )
    if ".numpy()" in summary:
        return Unsplittable("it hands a tensor to NumPy", "compute that with torch", line)
    return Unsplittable(f"torch.export failed with {type(error).__name__}: {summary[:300]}", line=line)


def is_installed(filename: str) -> bool:
    return any(folder in filename for folder in _INSTALLED)
