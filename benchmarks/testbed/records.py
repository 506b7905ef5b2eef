"""Keeps every measurement under the version of the code that it depends on, so that only what can move is run again."""

import ast
import hashlib
import json
from contextlib import contextmanager
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]


class NotRecorded(Exception):
    """A measurement that is not recorded, while the records are read only."""


class Records:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._path = self.folder / "records.jsonl"
        self._path.touch()
        self._measuring = True

    @contextmanager
    def read_only(self):
        self._measuring = False
        try:
            yield
        finally:
            self._measuring = True

    def get(self, key, measure):
        """`key` and what `measure()` returns are JSON values. Several processes may share the file."""
        name = json.dumps(key, sort_keys=True)
        lines = self._path.read_text().splitlines(keepends=True)
        found = dict(json.loads(line) for line in reversed(lines) if line.endswith("\n"))
        if name not in found:
            if not self._measuring:
                raise NotRecorded(name)
            found[name] = json.loads(json.dumps(measure()))
            with self._path.open("a") as file:
                file.write(json.dumps([name, found[name]]) + "\n")
        return found[name]


@cache
def code_version(*patterns, root=ROOT):
    """A digest of the Python files that match, which comments, docstrings and layout do not change."""
    digest = hashlib.sha256()
    for pattern in patterns:
        if not (paths := sorted(root.glob(pattern))):
            raise FileNotFoundError(f"no file matches {root / pattern}")
        for path in paths:
            digest.update(ast.dump(_WithoutDocstrings().visit(ast.parse(path.read_text()))).encode())
    return digest.hexdigest()[:12]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node):
        return None if isinstance(node.value, ast.Constant) else node
