"""Finds the Python numbers and flags that a pass sets, such as `self.load = x.mean().item()`.

A later stage does not run the block that sets one, so there it would keep its first value.
"""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn

from hetpipe.splitting.export.python_state import PythonState

Reader = Callable[[], Any]

_NUMBERS = (bool, int, float)


class NumberWatch:
    """Made before a pass. It compares by identity, since a dry run may well compute the value that was there."""

    def __init__(self, model: nn.Module, state: PythonState) -> None:
        self._places = state.numbers + state.flags
        self._sizes = [(vars(module), len(vars(module))) for module in model.modules()]

    def assigned(self) -> list[Reader]:
        """For each number that has been set since, a function that reads it."""
        readers = [place.read for place in self._places if place.read() is not place.before]
        for attributes, size in self._sizes:
            if len(attributes) > size:
                readers += [functools.partial(attributes.get, name) for name in list(attributes)[size:]]
        return [read for read in readers if type(read()) in _NUMBERS]
