"""Where a frozen weight came from, so that a checkpoint can refer to it in place of storing it."""

from hetpipe_core.record import Record


class WeightSource(Record):
    """One tensor of a safetensors file."""

    file: str
    """The file's absolute path, as the stage saw it."""
    key: str
    """The tensor's name in that file."""
    sha256: str
    """Of the tensor's bytes in that file."""
    shape: list[int]
    dtype: str
    """The type in which the task's model holds it, such as torch.float32. The file's may differ."""
