"""A plan's notes: what the planner guessed, and why it left out a card or kept the model or a minibatch whole."""

from collections import Counter
from collections.abc import Iterable, Iterator

from hetpipe_core.planner.cost.pipeline import Layout
from hetpipe_core.planner.cost.wave_time import Prediction
from hetpipe_core.planner.inputs.devices import UnusableCards
from hetpipe_core.planner.inputs.problem import DEFAULT_BETWEEN_NODES_GBPS, Problem

_MOST_PRODUCTS = 6
_MOST_REASONS = 3


def notes_of(problem: Problem, prediction: Prediction) -> list[str]:
    layout = prediction.layout
    notes = [*problem.profile.notices, *problem.catalogue.notes()]
    if all(len(worker.pools) == 1 for worker in layout.workers):
        notes.append(_why_whole(problem))
    notes += _on_microbatches(problem, layout)
    if problem.unmergeable:
        notes.append(f"Under WSP this task can have only one worker: {problem.unmergeable}")
    if problem.link_assumed and prediction.cross_node_bytes:
        notes.append(
            f"Links between nodes are taken to carry {DEFAULT_BETWEEN_NODES_GBPS:g} Gbit/s; "
            "set network.betweenNodesGbps if they do not."
        )
    if problem.spec.devices.kind != "cpu":
        notes += _on_unused_cards(problem, layout)
    return notes


def reasons_of(left_out: list[UnusableCards]) -> str:
    reasons = list(dict.fromkeys(each.reason for each in left_out))
    return "; ".join(reasons[:_MOST_REASONS] + ["and more"] * (len(reasons) > _MOST_REASONS))


def _why_whole(problem: Problem) -> str:
    pins = problem.spec.plan
    if problem.profile.unsplittable:
        return f"The model cannot be cut, so each worker has one stage: {problem.profile.unsplittable}"
    if problem.sizes.layers == 1:
        why = "its profile has only one layer"
    elif pins.stages_per_worker == 1:
        why = "plan.stagesPerWorker is 1"
    elif problem.most_devices < 2 * (pins.workers or 1):
        why = "the job may use only one device for each worker"
    elif pins.policy != "auto":
        why = f"plan.policy {pins.policy} gives each worker one device"
    else:
        why = "it fits there and a pipeline would be no faster"
    return f"The model stays whole on each device, because {why}."


def _on_microbatches(problem: Problem, layout: Layout) -> Iterator[str]:
    profile, pinned = problem.profile, problem.spec.plan.microbatches
    split = [worker for worker in layout.workers if worker.partition.microbatches > 1]
    if profile.indivisible and split:
        yield f"plan.microbatches splits each minibatch, although that changes the result: {profile.indivisible}"
    elif profile.indivisible and not pinned:
        yield f"Minibatches are not split into microbatches, as that would change the result: {profile.indivisible}"
    elif split and not pinned and not profile.microbatches_checked:
        yield "At their start, the stages check that a minibatch's microbatches give the whole's loss and gradients."
    passes = ((worker.batch / worker.partition.microbatches, card) for worker in split for card in worker.shape.cards)
    if any(samples < min(card.measured) for samples, card in passes):
        yield "The microbatches are smaller than any batch in the profile, so they may be slower than predicted."


def _on_unused_cards(problem: Problem, layout: Layout) -> Iterator[str]:
    used = Counter(pool for worker in layout.workers for pool in worker.pools)
    if unused := Counter(problem.devices) - used:
        pins = problem.spec.plan
        if used.total() == problem.spec.devices.max:
            why = "devices.max is reached"
        elif pins.workers or pins.stages_per_worker or pins.policy != "auto":
            why = "the pins in spec.plan leave no place where they would speed up the job"
        else:
            why = "they would not speed up the job"
        yield f"Left out, as {why}: {_counted(problem.pools[pool].card.product for pool in unused.elements())}."
    if problem.lacking_precision:
        cards = _counted(_products(problem.lacking_precision))
        yield f"Left out, as they have no bf16: {cards}. With precision fp16, the job could use them."
    if problem.crowded_out:
        yield f"Left out, as {reasons_of(problem.crowded_out)}: {_counted(_products(problem.crowded_out))}."
    for card in dict.fromkeys(pool.card for pool in problem.pools if pool.card.whole_error):
        yield f"{card.product} can only be a stage of a longer pipeline: {card.whole_error}"


def _products(left_out: list[UnusableCards]) -> list[str | None]:
    return [each.entry.product for each in left_out for _ in range(each.cards)]


def _counted(products: Iterable[str | None]) -> str:
    counts = Counter(products)
    named = [f"{count} {product or 'unlabelled'}" for product, count in counts.most_common(_MOST_PRODUCTS)]
    return ", ".join(named + ["and more"] * (len(counts) > len(named)))
