"""Train one PyTorch model on a mixed bag of GPUs. `Task` is the whole public interface; submodules are internal."""

from hetpipe.task import Task

__all__ = ["Task"]
