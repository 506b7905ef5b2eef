"""Held-out quality against samples."""

import math
from itertools import pairwise
from typing import NamedTuple

from benchmarks.testbed.models import FINE_TUNED, IMAGE_MODELS

SAMPLES = {"vgg": 57_344, "gpt": 49_152} | dict.fromkeys(FINE_TUNED, 12_288)
"""Whole numbers of steps for the periods that double up to 32."""
TUNING_SEED = 0
SEEDS = (1, 2, 3)


class Point(NamedTuple):
    samples: int
    loss: float
    accuracy: float = math.nan


def scored_every(model):
    """In samples. Of fine-tuning, only the end counts."""
    return SAMPLES[model] if model in FINE_TUNED else SAMPLES[model] // 8


def quality(model, point):
    """Higher is better: accuracy for images, and minus the loss for text. A run that diverged has no point."""
    if point is None or not math.isfinite(point.loss):
        return -math.inf
    return point.accuracy if model in IMAGE_MODELS else -point.loss


def final_quality(model, curve):
    return quality(model, curve[-1] if curve else None)


def samples_to(model, curve, target):
    """The samples from which the curve stays at the target or better. Infinite if it ends below."""
    if final_quality(model, curve) < target:
        return math.inf
    for before, after in reversed(list(pairwise(curve))):
        if (low := quality(model, before)) < target:
            share = (target - low) / (quality(model, after) - low)
            return before.samples + share * (after.samples - before.samples)
    return curve[0].samples
