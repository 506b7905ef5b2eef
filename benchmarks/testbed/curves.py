"""Held-out quality against samples and time.

Runs only save snapshots, which are scored afterwards. Evaluating on the way would drain HetPipe's pipelines, and so
give it fresher weights than it has in a real job.
"""

import math
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.testbed.models import MODELS, collate, criterion, data_of

SNAPSHOTS = 16
HELD_OUT = {"gpt": 1000, "vgg": 5000, "resnet": 5000}
SCORED_AT_ONCE = 250


class Point(NamedTuple):
    samples: int
    seconds: float
    loss: float
    accuracy: float


def is_due(before, after, total):
    return before * SNAPSHOTS // total < after * SNAPSHOTS // total


def save_snapshot(folder, part, samples, seconds, weights):
    weights = {name: value.detach().to("cpu", copy=True) for name, value in weights.items()}
    torch.save((samples, seconds, weights), Path(folder, f"{part}-{samples}.snapshot"))


def curve_of(bed, folder, began=0.0):
    """Snapshots of which a part is missing are left out."""
    model, parts = MODELS[bed.model](), defaultdict(list)
    for path in Path(folder).glob("*.snapshot"):
        samples, seconds, weights = torch.load(path)
        parts[samples].append((seconds, weights))
    training, held_out = data_of(bed.model)
    batches = _batches(held_out, HELD_OUT[bed.model])
    (sample, _), curve = _batches(training, SCORED_AT_ONCE)[0], []
    for samples, found in sorted(parts.items()):
        weights = {name: value for _, part in found for name, value in part.items()}
        if len(weights) == len(list(model.parameters())):
            model.load_state_dict(weights, strict=False)
            curve.append(Point(samples, max(seconds for seconds, _ in found) - began, *_score(model, sample, batches)))
    return curve


def quality(model, point):
    """Higher is better: accuracy for images, and minus the loss for text. A run that diverged has no point."""
    if point is None or not math.isfinite(point.loss):
        return -math.inf
    return -point.loss if model == "gpt" else point.accuracy


def final_quality(model, curve):
    return quality(model, curve[-1] if curve else None)


def reaching(model, curve, target, axis):
    """The samples or seconds from which the curve stays at the target or better. Infinite if it ends below."""
    if final_quality(model, curve) < target:
        return math.inf
    for before, after in reversed(list(pairwise(curve))):
        if (low := quality(model, before)) < target:
            share = (target - low) / (quality(model, after) - low)
            return getattr(before, axis) + share * (getattr(after, axis) - getattr(before, axis))
    return getattr(curve[0], axis)


def _batches(data, count):
    indices = torch.linspace(0, len(data) - 1, count).long().split(SCORED_AT_ONCE)
    return [collate([data[index] for index in some]) for some in indices]


@torch.no_grad()
def _score(model, sample, batches):
    """Batch norm's statistics are taken anew from training samples, since merged weights have none of their own."""
    torch.optim.swa_utils.update_bn([sample], model)
    model.eval()
    scores = [(model(inputs), targets) for inputs, targets in batches]
    loss = sum(float(criterion(*pair)) for pair in scores)
    right = sum(float((found.argmax(-1) == targets).float().mean()) for found, targets in scores)
    return loss / len(scores), right / len(scores)
