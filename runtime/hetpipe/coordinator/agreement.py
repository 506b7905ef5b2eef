"""Checks that all stages built the same task and keep the same weights, and that a checkpoint belongs to it."""

import math
import os
from collections.abc import Iterable, Mapping

from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.data.facts import ADVICE, check_same_data
from hetpipe.protocol import Ready, Rested
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.formats.plan import Plan

REPLANS_VARIABLE = "HETPIPE_REPLANS"
"""Set by an operator that plans again when it is told a checkpoint's samples per step."""


def check_stages_agree(ready: Mapping[str, Ready]) -> None:
    check_same_data({name: stage.data for name, stage in ready.items() if stage.data is not None})
    seen: dict[str, Ready] = {}
    for stage in ready.values():
        for key, own in stage.tensors.items():
            other = seen.setdefault(key, stage)
            theirs = other.tensors[key]
            if own.shape != theirs.shape or not _alike(own.checksum, theirs.checksum):
                raise HetPipeError(f"{key} differs between {other.sender} and {stage.sender}; {ADVICE}")
    _check_same_order(ready)


def _check_same_order(ready: Mapping[str, Ready]) -> None:
    """Pushes and pulls name no weight. They are spans of one flat vector."""
    orders: dict[int, list[str]] = {}
    for stage in sorted(filter(None, map(StageId.parse, ready))):
        orders.setdefault(stage.worker, []).extend(ready[str(stage)].trainable)
    first, *others = orders
    for worker in others:
        if orders[worker] != orders[first]:
            raise HetPipeError(
                f"workers {first} and {worker} differ in their trainable weights, or in the order of those; "
                "the task must build the same model in every process"
            )


def drift_warning(answers: Iterable[Rested]) -> str | None:
    """Synchronous workers exchange only gradients, so nothing brings their weights together once they differ."""
    seen: dict[str, float] = {}
    for answer in answers:
        if not all(_alike(seen.setdefault(name, own), own) for name, own in answer.checksums.items()):
            return (
                "The workers' weights have drifted apart, and only the first worker's are saved: Task.optimizer takes "
                "different steps from the same gradients. It may draw random numbers, or compute something over all of "
                "a stage's parameters. Set spec.plan.workers to 1"
            )
    return None


def _alike(checksum: float, other: float) -> bool:
    """The last bits may differ between machines."""
    return math.isclose(checksum, other, rel_tol=1e-4, abs_tol=1e-9)


def check_checkpoint_fits(saved: SavedCheckpoint, ready: Mapping[str, Ready], spec: JobSpec, plan: Plan) -> None:
    refusal = f"cannot resume from {saved.path}"
    model = {key: facts.shape for stage in ready.values() for key, facts in stage.tensors.items()}
    stored = saved.weight_shapes()
    problems = [f"{name} is not in the checkpoint" for name in model if name not in stored]
    problems += [f"{name} is not in the model" for name in stored if name not in model]
    problems += [
        f"{name} has shape {stored[name]} in the checkpoint and {shape} in the model"
        for name, shape in model.items()
        if stored.get(name, shape) != shape
    ]
    if problems:
        more = f" (and {len(problems) - 3} more)" if len(problems) > 3 else ""
        raise HetPipeError(f"{refusal}, which is of another model: {'; '.join(problems[:3])}{more}")
    state, data = saved.state, next(iter(ready.values())).data
    assert data is not None
    for field, was, now in (
        ("the size of Task.data", state.epoch_size, data.size),
        ("spec.seed", state.seed, spec.seed),
        ("spec.shuffle", state.shuffle, spec.shuffle),
    ):
        if was != now:
            raise HetPipeError(
                f"{refusal}: {field} was {was} and is now {now}, so samples would be skipped or repeated"
            )
    step_differs = plan.sync.mode == "synchronous" and state.samples_per_step not in (None, plan.sync.samples_per_wave)
    if step_differs and os.environ.get(REPLANS_VARIABLE):
        raise HetPipeError(f"{refusal} under this plan, which must keep its samples per step: {state.samples_per_step}")
