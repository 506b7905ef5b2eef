"""Turns the last checkpoint into what the user takes away. The model is never held in memory."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import EMA
from hetpipe.checkpoint.model_file import ModelWeights
from hetpipe.checkpoint.names import BEST_FILE, EMA_FILE, MODEL_FILE, SUMMARY_FILE
from hetpipe.checkpoint.reader import Damaged, SavedCheckpoint, open_whole
from hetpipe.checkpoint.source_files import as_loaded
from hetpipe.checkpoint.task_save import call_save, lacks_keys
from hetpipe.checkpoint.tensor_files import TensorFile
from hetpipe.loading import load_task
from hetpipe.task import Task

Warn = Callable[[str], None]


def write_results(
    folder: OutputFolder, saved: SavedCheckpoint, summary: dict[str, Any], task_saves: bool, warn: Warn = print
) -> None:
    """The summary comes last, so it shows that the others are complete."""
    spec = folder.attempt.spec
    only_trainable = spec.output is not None and spec.output.weights == "trainable"
    task = cache(lambda: load_task(spec))

    def local(checkpoint: SavedCheckpoint) -> SavedCheckpoint:
        return checkpoint if only_trainable else _with_local_sources(checkpoint, task)

    def write(name: str, weights: ModelWeights) -> TensorFile:
        file = weights.file(weights.trainable() if only_trainable else None)
        folder.put_blocks(name, file.size, file.blocks)
        return file

    folder.check_claim()
    folder.flush()
    saved = local(saved)
    model = write(MODEL_FILE, ModelWeights(saved))
    if saved.stored_types(EMA):
        write(EMA_FILE, ModelWeights(saved, ema=True))
    if (best := _best_checkpoint(folder, saved, warn)) is not None:
        write(BEST_FILE, ModelWeights(local(best)))
    if task_saves:
        try:
            call_save(task(), folder, saved, only_trainable)
        finally:
            if lacks_keys(folder.path / MODEL_FILE, set(model.types)):
                write(MODEL_FILE, ModelWeights(saved))  # save_pretrained leaves out the further names of tied weights
    folder.put(SUMMARY_FILE, f"{json.dumps(summary, indent=2)}\n".encode())


def _with_local_sources(saved: SavedCheckpoint, task: Callable[[], Task]) -> SavedCheckpoint:
    """A task that downloads its model does so on this server too, though perhaps into another folder."""
    if all(os.path.isfile(source.file) for source in saved.state.sources.values()):
        return saved
    sources = as_loaded(saved.state.sources, task().model)
    return replace(saved, state=saved.state.model_copy(update={"sources": sources}))


def _best_checkpoint(folder: OutputFolder, last: SavedCheckpoint, warn: Warn) -> SavedCheckpoint | None:
    if folder.best is None:
        return None
    try:
        return last if folder.best == last.path else open_whole(folder.best)
    except Damaged as damage:
        warn(f"{BEST_FILE} was not written, because {damage}")
        return None
