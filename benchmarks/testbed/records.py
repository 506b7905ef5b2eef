"""Keeps every measurement in a file, so that a run that was stopped goes on where it was."""

import json
from pathlib import Path


class Records:
    def __init__(self, path):
        self._path = Path(path)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.touch()

    def get(self, key, measure):
        """`key` and what `measure()` returns are JSON values."""
        name = json.dumps(key, sort_keys=True)
        found = dict(map(json.loads, self._path.read_text().splitlines()))
        if name not in found:
            found[name] = json.loads(json.dumps(measure()))
            with self._path.open("a") as file:
                file.write(json.dumps([name, found[name]]) + "\n")
        return found[name]
