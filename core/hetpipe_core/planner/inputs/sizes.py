"""A profile's bytes, by position. Position i lies before layer i, so a stage is the layers between two positions."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hetpipe_core.formats.profile import Profile

Vector = NDArray[np.float64]
Positions = NDArray[np.intp]
MIB = 2**20
SEARCH_POSITIONS = 48
FINAL_POSITIONS = 512


def running_sum(values: Iterable[float] | Vector) -> Vector:
    return np.concatenate(([0.0], np.cumsum(np.fromiter(values, np.float64))))


class Sizes:
    def __init__(self, profile: Profile) -> None:
        self._profile, layers = profile, profile.layers
        self.layers = len(layers)
        self.value_bytes = profile.value_bytes
        counts = [
            layer.parameter_bytes // profile.value_bytes if layer.trainable_values is None else layer.trainable_values
            for layer in layers
        ]
        self.offsets = [0]
        """Into the flat vector of trainable weights."""
        for count in counts:
            self.offsets.append(self.offsets[-1] + count)
        self.trainable = running_sum(count * profile.value_bytes for count in counts)
        self.frozen = running_sum(
            max(0, layer.parameter_bytes - count * profile.value_bytes) + layer.borrowed_bytes
            for layer, count in zip(layers, counts, strict=True)
        )
        self.stored = running_sum(
            layer.output_bytes if layer.stored_bytes is None else layer.stored_bytes for layer in layers
        )
        """Per sample."""
        self.crossing = _crossing(profile)
        """Per sample, at each position. Nothing crosses the first and the last."""
        self.tied = np.array([0, *(layer.tied_bytes for layer in layers[:-1]), 0], np.float64)
        self._narrowest = cache(self._find_narrowest)

    def sent(self, position: int, batch: int) -> float:
        """The bytes of one minibatch across a cut, each way."""
        return self.crossing.item(position) * batch + self.tied.item(position)

    def positions_for(self, stages: int, thorough: bool = False) -> Positions:
        """The cuts to try: a few while searching, else all but in a very long model."""
        count = FINAL_POSITIONS if thorough else SEARCH_POSITIONS
        while len(self._narrowest(count)) <= min(2 * stages, self.layers):
            count *= 2
        return self._narrowest(count)

    def _find_narrowest(self, count: int) -> Positions:
        """One cut in each of this many equal shares of time, weights and activations."""
        positions = np.arange(self.layers + 1)
        if self.layers <= count:
            return positions
        by_batch = next(iter(self._profile.seconds.values()))
        seconds = running_sum(sum(pair) for pair in by_batch[max(by_batch)])
        parts = [(seconds, 6), (self.trainable + self.frozen, 1), (self.stored, 1), (positions, 1)]
        progress = sum(weight * part / max(part[-1], 1e-12) for part, weight in parts)
        shares = np.floor(progress / np.max(progress) * count)
        chosen = {0, self.layers}
        for share in np.unique(shares):
            within = np.flatnonzero(shares[1:-1] == share) + 1
            if within.size:
                chosen.add(int(within[np.argmin(self.crossing[within])]))
        return np.array(sorted(chosen))


def _crossing(profile: Profile) -> Vector:
    """An output crosses every cut up to its last reader. A profile that names no inputs is a chain."""
    layers = profile.layers
    chain = not any(layer.inputs for layer in layers)
    last_reader = [position + chain for position in range(len(layers))]
    producer: dict[str, int] = {}
    for position, layer in enumerate(layers):
        for name in layer.inputs:
            if name in producer:
                last_reader[producer[name]] = position
        producer[layer.name] = position
    crossing = np.zeros(len(layers) + 1)
    for position, layer in enumerate(layers):
        crossing[position + 1 : last_reader[position] + 1] += layer.output_bytes
    for position, layer in enumerate(layers):
        if layer.cut_bytes is not None:
            crossing[position + 1] = layer.cut_bytes
    crossing[-1] = 0
    return crossing
