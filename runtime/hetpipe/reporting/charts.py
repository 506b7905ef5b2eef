"""Draws curves as SVG. A curve of any length becomes a few hundred points, and its spikes stay visible."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hetpipe.reporting.plan_page import text

WIDTH, HEIGHT = 520, 260
LEFT, RIGHT, TOP, BOTTOM = 58, 506, 10, 236
MOST_POINTS = 150
MOST_DOTS = 40
HOVER_COLUMNS = 40
COLOURS = 8


class Point(NamedTuple):
    """The mean of some neighbouring values, with the lowest and the highest of them."""

    x: float
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Series:
    run: int
    name: str
    points: list[Point]


def run_class(run: int) -> str:
    """The CSS classes that give a run its colour and dashes, and let the reader hide it."""
    return f"run-{run} colour-{run % COLOURS} dash-{run // COLOURS % 3}"


def condense(xs: Sequence[float], ys: Sequence[float]) -> list[Point]:
    """At most `MOST_POINTS`, each for an equal number of values."""
    groups = min(len(xs), MOST_POINTS)
    points = []
    for group in range(groups):
        start, end = len(xs) * group // groups, len(xs) * (group + 1) // groups
        values = ys[start:end]
        low, high = min(values), max(values)
        mean = min(max(sum(values) / len(values), low), high)  # rounding may carry the sum past its bounds
        points.append(Point((xs[start] + xs[end - 1]) / 2, mean, low, high))
    return points


def number(value: float) -> str:
    """Short enough for an axis: 0.0123, 1e-05, 4.5k, 12M."""
    for suffix, scale in (("", 1e12), ("B", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= scale:
            return f"{value / scale:.4g}{suffix}" if suffix else f"{value:.3g}"
    return f"{value:.4g}"


class Axis:
    """Maps the values from `low` to `high` onto the pixels from `start` to `end`."""

    def __init__(self, low: float, high: float, start: float, end: float, logarithmic: bool = False) -> None:
        self._start, self._end, self._logarithmic = start, end, logarithmic
        if high - low <= max(1e-3 * abs(high), 1e-200):  # the labels could not tell the ends apart
            margin = abs(high) / 10 if abs(high) > 1e-200 else 1
            low, high = low - margin, high + margin
            self._logarithmic = False
        self._low, self._high = low, high

    def pixel(self, value: float) -> float:
        low, high, value = map(math.log10 if self._logarithmic else float, (self._low, self._high, value))
        return self._start + (value - low) / (high - low) * (self._end - self._start)

    def ticks(self) -> list[float]:
        """A few round values."""
        if self._logarithmic and self._high > 8 * self._low:
            powers = range(math.floor(math.log10(self._low)), math.ceil(math.log10(self._high)))
            factors = (1, 2, 5) if len(powers) <= 3 else (1,)
            ticks = [factor * 10.0**power for power in powers[:: len(powers) // 8 + 1] for factor in factors]
            return [tick for tick in ticks if self._low <= tick <= self._high]
        least = (self._high - self._low) / 6
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(factor * unit for factor in (1, 2, 5, 10, 20) if factor * unit >= least)
        return [index * step for index in range(math.ceil(self._low / step), math.floor(self._high / step) + 1)]


def chart(title: str, series: list[Series], x_end: float, unit: str, logarithmic: bool, from_zero: bool) -> str:
    """`unit` is that of x. A curve that reaches 0 or less is never drawn on a logarithmic axis."""
    points = [point for one in series for point in one.points]
    low, high = min(point.low for point in points), max(point.high for point in points)
    logarithmic = logarithmic and low > 1e-200
    x = Axis(0, max(x_end, 1e-9), LEFT, RIGHT)
    y = Axis(min(low, 0) if from_zero and not logarithmic else low, high, BOTTOM - 6, TOP, logarithmic)
    parts = [*_grid(x, y, unit)]
    parts += (f'<g class="{run_class(one.run)}">{"".join(_curve(one.points, x, y))}</g>' for one in series)
    parts += _readouts(series, x, unit)
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{text(title)}">{"".join(parts)}</svg>'


def _grid(x: Axis, y: Axis, unit: str) -> Iterator[str]:
    for tick in y.ticks():
        at = y.pixel(tick)
        yield f'<line x1="{LEFT}" x2="{RIGHT}" y1="{at:.1f}" y2="{at:.1f}"/>'
        yield f'<text class="end faint" x="{LEFT - 6}" y="{at + 4:.1f}">{number(tick)}</text>'
    yield f'<line class="base" x1="{LEFT}" x2="{RIGHT}" y1="{BOTTOM}" y2="{BOTTOM}"/>'
    for tick in x.ticks():
        at = x.pixel(tick)
        yield f'<line class="base" x1="{at:.1f}" x2="{at:.1f}" y1="{BOTTOM}" y2="{BOTTOM + 4}"/>'
        label = number(tick) if tick else f"0 {unit}"
        yield f'<text class="middle faint" x="{at:.1f}" y="{BOTTOM + 17}">{label}</text>'


def _curve(points: list[Point], x: Axis, y: Axis) -> Iterator[str]:
    def outline(pairs: list[tuple[float, float]]) -> str:
        return " ".join(f"{x.pixel(across):.1f},{y.pixel(up):.1f}" for across, up in pairs)

    if any(point.low < point.high for point in points):
        highs, lows = [(point.x, point.high) for point in points], [(point.x, point.low) for point in points]
        yield f'<polygon points="{outline(highs + lows[::-1])}"/>'
    yield f'<polyline points="{outline([(point.x, point.mean) for point in points])}"/>'
    if len(points) <= MOST_DOTS:
        yield from (f'<circle cx="{x.pixel(point.x):.1f}" cy="{y.pixel(point.mean):.1f}" r="2.5"/>' for point in points)


def _readouts(series: list[Series], x: Axis, unit: str) -> Iterator[str]:
    """Invisible columns whose tooltips give each run's value there."""
    width = (RIGHT - LEFT) / HOVER_COLUMNS
    columns: dict[int, dict[str, Point]] = defaultdict(dict)
    for one in series:
        for point in one.points:
            columns[min(int((x.pixel(point.x) - LEFT) / width), HOVER_COLUMNS - 1)][one.name] = point
    for column, points in columns.items():
        lines = (f"{text(name)}: {point.mean:.5g} at {number(point.x)} {unit}" for name, point in points.items())
        place = f'x="{LEFT + column * width:.1f}" y="{TOP}" width="{width:.1f}" height="{BOTTOM - TOP}"'
        yield f'<rect class="readout" {place}><title>{"&#10;".join(lines)}</title></rect>'
