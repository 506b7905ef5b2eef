"""Chooses between the two ways to fill a pipeline: with several minibatches, or with the microbatches of one.

Several minibatches keep every stage busy, but each needs its own activations and, under WSP, its own version of the
weights. Microbatches need little memory, but the pipeline drains for each optimizer step.
"""

from typing import NamedTuple

import numpy as np

from hetpipe_core.api.job import Policy
from hetpipe_core.planner.cost.wave_time import Prediction, speed
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import SHORT_MODEL
from hetpipe_core.planner.search.groupings import Search
from hetpipe_core.planner.search.policies import POLICIES

GAIN_TO_SPLIT = 1.05
"""Microbatches must be this much faster. They rest on a check of the task, and on times of small batches."""


class Choice(NamedTuple):
    """The outcome of a search, and for comparison that of each named policy."""

    chosen: Prediction | None
    by_policy: dict[Policy, Prediction | None]


def best_schedule(problem: Problem) -> Choice:
    choice = _compare(problem, thorough=False)
    if choice.chosen is None and problem.sizes.layers > SHORT_MODEL:
        choice = _compare(problem, thorough=True)  # a model that barely fits may need a cut that was passed over
    if choice.chosen is None and (with_shared_ram := problem.with_shared_ram()):
        return _compare(with_shared_ram, thorough=False)  # cuts by speed may put too many layers on one node
    return choice


def _compare(problem: Problem, thorough: bool) -> Choice:
    unsplit = _search(problem, thorough)
    if not problem.may_split or problem.spec.batch_size == 1 or (unsplit.chosen and problem.spec.plan.in_flight):
        return unsplit
    reached = speed(unsplit.chosen) / _speed_of_all_cards(problem)
    if reached * GAIN_TO_SPLIT >= 1:
        return unsplit
    split = _search(problem.with_microbatches(budget_share=min(1.0, 2 * (1 - reached))), thorough)
    chosen = split.chosen if speed(split.chosen) > GAIN_TO_SPLIT * speed(unsplit.chosen) else unsplit.chosen

    def as_if_pinned(policy: Policy) -> Prediction | None:
        plain, parted = unsplit.by_policy[policy], split.by_policy[policy]
        return parted if GAIN_TO_SPLIT * speed(plain) < speed(parted) <= speed(chosen) else plain

    return Choice(chosen, {policy: as_if_pinned(policy) for policy in POLICIES})


def _search(problem: Problem, thorough: bool) -> Choice:
    if not _might_fit(problem):
        return Choice(None, dict.fromkeys(POLICIES))
    search, policy = Search(problem, thorough), problem.spec.plan.policy
    by_policy = {name: search.named(name) for name in POLICIES}
    if policy != "auto":
        return Choice(by_policy[policy], by_policy)
    return Choice(search.auto([found for found in by_policy.values() if found]), by_policy)


def _might_fit(problem: Problem) -> bool:
    """Whether weights and one pass's activations alone leave any hope. Some worker's batch is at least the mean."""
    sizes = problem.sizes
    weights = sizes.frozen - sizes.mapped + problem.memory.least_copies * sizes.trainable
    least = weights + problem.smallest_pass * sizes.stored.per_sample
    rooms = sorted((max(problem.pools[device].card.room_bytes, 0) for device in problem.devices), reverse=True)
    return bool(np.diff(least).max() <= rooms[0] and least[-1] <= sum(rooms[: problem.most_devices]))


def _speed_of_all_cards(problem: Problem) -> float:
    cards = [problem.pools[device].card for device in problem.devices]
    speeds = sorted((card.speed(problem.spec.batch_size) for card in cards), reverse=True)
    return sum(speeds[: problem.most_devices])
