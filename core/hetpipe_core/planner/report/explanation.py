"""What a plan says about itself: its bottleneck, its traffic, and what was guessed or left out."""

import math

from hetpipe_core.formats.plan import Alternative, Explanation
from hetpipe_core.planner.cost.wave_time import Prediction
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.report.notes import notes_of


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
        wave_seconds=prediction.bottleneck.seconds,
        exchange_seconds=prediction.exchange.seconds,
        cross_node_bytes=round(prediction.cross_node_bytes * spec.batch_size / wave_samples),
        effective_batch=effective_batch,
        optimizer_steps=steps,
        alternatives=alternatives,
        notes=notes_of(problem, prediction),
    )


def _bottleneck(problem: Problem, prediction: Prediction) -> str:
    _, cause, where = prediction.bottleneck
    if cause != "worker":
        node = problem.hosts[where].node
        return {
            "exchange": f"the exchange of weights, which is slowest at {node}",
            "server": f"the CPU of the server on {node}",
            "link": f"the network link of {node}",
            "cores": f"the CPU cores of {node}",
        }[cause]
    worker = prediction.layout.workers[where]
    timing = worker.timing
    busy = [forward + backward for forward, backward in zip(timing.forward, timing.backward, strict=True)]
    period = timing.least_period(prediction.layout.in_flight)
    if max(timing.tie_send, 4 * timing.tie_wait) >= period:
        return f"the transfer of tied weights in worker {where}"
    if timing.microbatches > 1:
        if period > 1.25 * max(*timing.busy(), timing.microbatches * max(timing.send, default=0)):
            return f"filling and draining worker {where}, with only {timing.microbatches} microbatches a minibatch"
    elif period > 1.05 * max((*busy, *timing.send)):
        return f"the round trip through worker {where}, with only {prediction.layout.in_flight} in flight"
    if max(timing.send, default=0) > max(busy):
        return f"the transfer after stage {timing.send.index(max(timing.send))} of worker {where}"
    stage = busy.index(max(busy))
    pool = problem.pools[worker.pools[stage]]
    device = f"{pool.card.product} on " if pool.card.product else ""
    return f"computing in stage {stage} of worker {where} ({device}{problem.hosts[pool.node].node})"
