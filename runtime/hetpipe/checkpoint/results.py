"""Turns the last checkpoint into what the user takes away."""

import json
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import save_file

from hetpipe.checkpoint.files import replace_text, replacing
from hetpipe.checkpoint.folder import MODEL_FILE, OutputFolder
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.loading import load_task

SUMMARY_FILE = "summary.json"


def export_model(saved: SavedCheckpoint, path: Path) -> None:
    with replacing(path) as draft:
        save_file(saved.state_dict(), draft, metadata={"format": "pt"})


def write_results(folder: OutputFolder, saved: SavedCheckpoint, summary: dict[str, Any], task_saves: bool) -> None:
    folder.check_claim()
    path = folder.path / MODEL_FILE
    export_model(saved, path)
    if task_saves:
        task = load_task(folder.attempt.spec)
        assert task.save is not None
        task.model.load_state_dict(saved.state_dict(), strict=False)  # extra state is not a tensor, and is not saved
        whole = _keys(path)
        task.save(task.model.eval(), folder.path)
        if _keys(path) < whole:  # as after save_pretrained, which leaves out the further names of tied weights
            export_model(saved, path)
    replace_text(folder.path / SUMMARY_FILE, json.dumps(summary, indent=2))


def _keys(path: Path) -> set[str]:
    if not path.exists():
        return set()
    with safe_open(path, "pt") as file:
        return set(file.keys())
