"""Makes a task that no module holds, such as one in a notebook's cell, importable in a job's processes.

`spec.task` then names an attribute of this module. The name ends in a digest of the task's code and of all that the
code reads. An output folder belongs to one `spec.task`, so a changed cell is another job.
"""

import linecache
import marshal
import os
import pickle
import re
import types
from pathlib import Path
from typing import Any

import cloudpickle

from hetpipe.launch.digests import Digester, Opaque, is_importable
from hetpipe_core.errors import HetPipeError

FILE_VARIABLE = "HETPIPE_PICKLED_TASK"
_TASK_NAME = re.compile(r"\w+_[0-9a-f]{16}")


class _PicklerWithSource(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle drops the names of files, and a cell is in none, so a stage's traceback would show no line of it."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return _restore_code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        return super().reducer_override(value)


def _restore_code(marshalled: bytes, lines: list[str]) -> types.CodeType:
    code: types.CodeType = marshal.loads(marshalled)
    linecache.cache[code.co_filename] = (sum(map(len, lines)), None, lines, code.co_filename)
    return code


def pickle_task(function: Any, name: str, path: Path) -> str:
    """Returns the `spec.task` that finds the function in a process whose `FILE_VARIABLE` is `path`."""
    try:
        with path.open("wb") as file:
            _PicklerWithSource(file).dump(function)
        digest = Digester(by_name=is_importable, tensor_values=lambda _: True).of(function)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError, Opaque) as error:
        raise HetPipeError(
            f"the task cannot be sent to the job's processes ({error}); "
            "make such objects inside the task's function, not in a global variable that it reads"
        ) from None
    return f"{__name__}:{name}_{digest[:16]}"


def __getattr__(name: str) -> Any:
    """Unpickles anew each time, so that a model which the function holds is never one that was already trained."""
    if not _TASK_NAME.fullmatch(name) or FILE_VARIABLE not in os.environ:
        raise AttributeError(name)
    with open(os.environ[FILE_VARIABLE], "rb") as file:
        return pickle.load(file)
