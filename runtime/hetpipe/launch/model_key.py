"""Names all that a profile depends on, so that jobs which differ only in a learning rate or the like can share one.

The key covers what the task's function built, and not the arguments that it got. A doubt changes the key, or leaves
the job without one: measuring again costs only time, whereas a stale profile would skip the checks of the model.
"""

import hashlib
import os
import site
import sys
import sysconfig
import types
from functools import cache
from pathlib import Path
from typing import Any

import torch

from hetpipe.launch.digests import Digester, Opaque, is_importable
from hetpipe.profiling.samples import survey
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec

UNPROFILED_FIELDS = {
    *("args", "seed", "image", "report", "output", "checkpoint", "evaluation", "network", "ema", "suspend"),
    *("skip_minibatches", "stall_seconds", "backoff_limit", "pod_template", "server_pod_template"),
    *("active_deadline_seconds", "start_deadline_seconds", "ttl_seconds_after_finished"),
}
"""Every other field of the spec is part of the key, so a new one is until it is listed here."""
LIBRARY_VARIABLES = ("TORCH", "PYTORCH", "CUDA_", "CUBLAS", "CUDNN", "NVIDIA_", "OMP_", "MKL_", "BNB_")
FLAG_VALUES = 64
"""A tensor this small that is not a parameter may steer the code, so its values count."""
MOST_PARTS = 5_000_000


def model_key(task: Task, spec: JobSpec) -> str | None:
    """None if the task holds something that cannot be read. The caller adds the device, and `source_stamps`."""
    own_package = spec.task.partition(":")[0].partition(".")[0]

    def by_name(thing: Any) -> bool:
        name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
        if not is_importable(thing):
            return False
        package, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None)
        return package == "hetpipe" or (package != own_package and (file is None or _is_installed(file)))

    def digest(value: Any, *blurred: type) -> str:
        return Digester(by_name, _may_be_flag, blurred, MOST_PARTS).of(value)

    try:
        outlines = [digest(outline) for outline in survey(task, spec).outlines]
        # The job's length matters only if batches differ, as it decides whether preparing each shape pays.
        ignored = UNPROFILED_FIELDS | ({"epochs", "minibatches"} if len(set(outlines)) == 1 else set())
        parts = [
            spec.model_dump_json(exclude=ignored),
            digest([task.model, task.loss, task.metrics, task.initialize, str(task.weights)]),
            digest(_forward_methods(task)),
            digest(task.optimizer, float),  # a rate or a decay matters only by being zero or not
            digest(task.scheduler, float, int),
            outlines,
            [_describe_data(data) for data in (task.data, task.eval_data)],
            digest(task.sampler),
            _library_settings(),
        ]
        return digest(parts)
    except Opaque:
        return None


def source_stamps() -> dict[str, str]:
    """A stamp for the file of each module that is loaded. Call it after profiling, which may import more."""
    files = (vars(module).get("__file__") for module in list(sys.modules.values()) if type(module) is types.ModuleType)
    return {path: stamp_of(path) for path in files if isinstance(path, str)}


def stamp_of(path: str) -> str:
    """It changes whenever the file does. Libraries are large, so they go by size and time."""
    try:
        if _is_installed(path):
            status = os.stat(path)
            return f"{status.st_size} {status.st_mtime_ns}"
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return "absent"


def _is_installed(path: str) -> bool:
    return path.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    known = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    further = [folder for folder in sys.path if os.path.basename(folder) in ("site-packages", "dist-packages")]
    return tuple(os.path.join(folder, "") for folder in known + further)


def _may_be_flag(tensor: torch.Tensor) -> bool:
    return not isinstance(tensor, torch.nn.Parameter) and tensor.numel() <= FLAG_VALUES


def _forward_methods(task: Task) -> list[Any]:
    """A library's class is known by its name, but the task may have patched it, as fused-kernel packages do."""
    return [kind.forward for kind in dict.fromkeys(type(module) for module in task.model.modules())]


def _describe_data(data: Any) -> tuple[str, int | None]:
    try:
        return type(data).__qualname__, len(data)
    except (TypeError, NotImplementedError):
        return type(data).__qualname__, None


def _library_settings() -> list[Any]:
    attention = torch.backends.cuda
    return [
        sys.version,
        str(torch.__version__),
        str(torch.get_default_dtype()),
        torch.are_deterministic_algorithms_enabled(),
        torch.backends.cudnn.benchmark,
        torch.backends.cudnn.conv.fp32_precision,  # type: ignore[attr-defined]
        torch.backends.cuda.matmul.fp32_precision,
        [attention.flash_sdp_enabled(), attention.mem_efficient_sdp_enabled(), attention.cudnn_sdp_enabled()],
        sorted(item for item in os.environ.items() if item[0].startswith(LIBRARY_VARIABLES)),
        sorted({name.partition(".")[0] for name in sys.modules}),
    ]
