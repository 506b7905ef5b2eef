"""Train one PyTorch model on a mixed bag of GPUs.

`Task` and `run` are the whole public interface; submodules are internal.
"""

from typing import TYPE_CHECKING, Any

from hetpipe.task import Task

if TYPE_CHECKING:
    from hetpipe.launch.local.call import run

__all__ = ["Task", "run"]


def __getattr__(name: str) -> Any:
    """Every task's module imports this package, and few need what `run` imports."""
    if name != "run":
        raise AttributeError(f"module 'hetpipe' has no attribute {name!r}")
    from hetpipe.launch.local.call import run

    return run
