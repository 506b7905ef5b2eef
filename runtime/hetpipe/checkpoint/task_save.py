"""Calls `Task.save` with the whole trained model, whose weights are mapped from files.

They are never mapped from `model.safetensors`, because the task may overwrite it, and a mapped file that is cut short
kills the process.
"""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from torch import Tensor

from hetpipe.checkpoint.files import new_draft, writing
from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import WEIGHTS
from hetpipe.checkpoint.locations import Location, read_blocks
from hetpipe.checkpoint.model_file import ModelWeights
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.checkpoint.tensor_files import StoredTensors, TensorFile
from hetpipe.task import Task
from hetpipe.weights.files import read_header
from hetpipe.weights.model_tensors import fill_model
from hetpipe_core.errors import HetPipeError


def call_save(task: Task, folder: OutputFolder, saved: SavedCheckpoint, only_trainable: bool) -> None:
    assert task.save is not None
    with _local_directory(folder) as directory:
        fill_model(task.model, _mapped_weights(saved, directory, only_trainable))
        folder.check_claim()
        task.save(task.model.eval(), directory)


def lacks_keys(path: Location, keys: set[str]) -> bool:
    """Whether the file has gone, or holds only some of these keys. One with other keys is the task's own."""
    try:
        return set(StoredTensors(path).types) < keys
    except (HetPipeError, OSError, MemoryError, OverflowError, ValueError, KeyError, struct.error):
        return True


@contextmanager
def _local_directory(folder: OutputFolder) -> Iterator[Path]:
    """The output folder itself, or a temporary one whose files are then uploaded."""
    if folder.local_path is not None:
        yield folder.local_path
        return
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory)
        for path in sorted(filter(Path.is_file, Path(directory).rglob("*"))):
            name = path.relative_to(directory).as_posix()
            folder.put_blocks(name, path.stat().st_size, partial(read_blocks, path))


def _mapped_weights(saved: SavedCheckpoint, directory: Path, only_trainable: bool) -> dict[str, Tensor]:
    """From the checkpoint's parts where they are on a disk and of the model's type, and else from a scratch file.

    The task has mapped its frozen weights from their source files itself. Those that it converts would fill the
    memory when they are saved, so they go into the scratch file too, unless only the trainable weights are wanted.
    """
    weights, stored = ModelWeights(saved), saved.stored_types(WEIGHTS)
    usable = {name for name in stored if stored[name] == weights.types[name]} if isinstance(saved.path, Path) else set()
    mapped = saved.tensors(lambda key: key.startswith(WEIGHTS) and key.removeprefix(WEIGHTS) in usable)
    found = {key.removeprefix(WEIGHTS): tensor for key, tensor in mapped}
    unmapped = (stored.keys() - usable) | (set() if only_trainable else _converted_sources(saved))
    rest = {name: kind for name, kind in weights.types.items() if name in unmapped}
    if rest:
        scratch = new_draft(directory)
        try:
            with writing(directory), scratch.open("wb") as file:
                file.writelines(TensorFile(rest, weights.read).blocks())
            found |= StoredTensors(scratch).read(lambda _: True)
        finally:
            scratch.unlink(missing_ok=True)  # its space is freed once the weights are no longer mapped
    return found


def _converted_sources(saved: SavedCheckpoint) -> set[str]:
    sources = saved.state.sources
    headers = {file: read_header(Path(file)) for file in {source.file for source in sources.values()}}
    return {name for name, source in sources.items() if str(headers[source.file][source.key].dtype) != source.dtype}
