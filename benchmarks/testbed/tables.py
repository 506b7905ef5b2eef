"""Prints results as Markdown tables."""

import math
from statistics import median

from benchmarks.testbed.models import IMAGE_MODELS


def show(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def figure(value, form=",.0f"):
    """Infinity stands for a run that missed its target or diverged."""
    return format(value, form) if math.isfinite(value) else "none"


def spread(values, form=",.0f"):
    if len(values) == 1:
        return figure(values[0], form)
    return f"{figure(median(values), form)} ({figure(min(values), form)} to {figure(max(values), form)})"


def grade(model, quality):
    """Accuracy in percent, or the loss."""
    return grades(model, [quality])


def grades(model, qualities):
    if model in IMAGE_MODELS:
        return spread([100 * quality for quality in qualities], ".1f")
    return spread([-quality for quality in qualities], ".3f")
