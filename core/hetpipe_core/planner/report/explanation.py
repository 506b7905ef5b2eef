"""What a plan says about itself: its bottleneck, its traffic, and what was guessed or left out."""

import math
from collections import Counter

from hetpipe_core.formats.plan import Alternative, Explanation
from hetpipe_core.planner.cost.wave_time import Prediction
from hetpipe_core.planner.inputs.problem import DEFAULT_BETWEEN_NODES_GBPS, Problem

_MOST_NAMED = 6


def explain(
    problem: Problem, prediction: Prediction, wave_samples: int, alternatives: list[Alternative]
) -> Explanation:
    spec, workers = problem.spec, len(prediction.layout.workers)
    effective_batch = wave_samples if problem.synchronous else workers * spec.batch_size
    steps = None
    if spec.minibatches:
        steps = math.ceil(spec.minibatches * spec.batch_size / effective_batch)
    elif problem.profile.samples:
        steps = (spec.epochs or 1) * math.ceil(problem.profile.samples / effective_batch)
    return Explanation(
        model=problem.profile.model,
        policy=spec.plan.policy,
        server_placement=prediction.servers.placement,
        bottleneck=_bottleneck(problem, prediction),
        wave_seconds=prediction.limit.seconds,
        exchange_seconds=prediction.exchange_seconds,
        cross_node_bytes=round(prediction.cross_node_bytes * spec.batch_size / wave_samples),
        effective_batch=effective_batch,
        optimizer_steps=steps,
        alternatives=alternatives,
        notes=_notes(problem, prediction),
    )


def _bottleneck(problem: Problem, prediction: Prediction) -> str:
    _, cause, where = prediction.limit
    if cause != "worker":
        node = problem.hosts[where].node
        return {
            "exchange": f"the exchange of weights, which is slowest at {node}",
            "link": f"the network link of {node}",
            "cores": f"the CPU cores of {node}",
        }[cause]
    worker = prediction.layout.workers[where]
    timing = worker.timing
    busy = [forward + backward for forward, backward in zip(timing.forward, timing.backward, strict=True)]
    if timing.least_period(prediction.layout.in_flight) > 1.05 * max((*busy, *timing.send)):
        return f"the round trip through worker {where}, with only {prediction.layout.in_flight} in flight"
    if max(timing.send, default=0) > max(busy):
        return f"the transfer after stage {timing.send.index(max(timing.send))} of worker {where}"
    stage = busy.index(max(busy))
    pool = problem.pools[worker.pools[stage]]
    device = f"{pool.card.product} on " if pool.card.product else ""
    return f"computing in stage {stage} of worker {where} ({device}{problem.hosts[pool.node].node})"


def _notes(problem: Problem, prediction: Prediction) -> list[str]:
    notes = problem.catalogue.notes()
    if problem.profile.unsplittable:
        notes.append(f"The model cannot be cut, so each worker has one stage: {problem.profile.unsplittable}")
    if problem.link_assumed and prediction.cross_node_bytes:
        notes.append(
            f"Links between nodes are taken to carry {DEFAULT_BETWEEN_NODES_GBPS:g} Gbit/s; "
            "set network.betweenNodesGbps if they do not."
        )
    if problem.spec.devices.kind == "cpu":
        return notes
    used = Counter(pool for worker in prediction.layout.workers for pool in worker.pools)
    unused = Counter(problem.pools[pool].card.product for pool in (Counter(problem.devices) - used).elements())
    if unused:
        named = [f"{count} {product or 'unlabelled'}" for product, count in unused.most_common(_MOST_NAMED)]
        pins = problem.spec.plan
        if used.total() == problem.spec.devices.max:
            why = "devices.max is reached"
        elif pins.workers or pins.stages_per_worker or pins.policy != "auto":
            why = "the pins in spec.plan leave no place where they would speed up the job"
        else:
            why = "they would not speed up the job"
        notes.append(f"Left out, as {why}: {', '.join(named)}{', and more' if len(unused) > len(named) else ''}.")
    if crowded := problem.inventory.free - len(problem.devices):
        notes.append(f"Left out, as their nodes lack the RAM, CPU or room for another pod: {crowded} of the GPUs.")
    return notes
