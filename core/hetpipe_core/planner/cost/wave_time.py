"""The cost model: how long a wave takes. It is the longest of these:

- the slowest worker's minibatches, pushes and pulls, with its waits for unsteady others, and in synchronous mode the
  exchange after them
- under WSP, the same with the stalls on fragments that are not back within `Rules.grace`
- the busiest node's link, which carries activations, their gradients and the exchange, or the busiest server
- for CPU devices, the work on a node divided by its cores
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hetpipe_core.planner.cost.exchange import Exchange, Fragments, exchange_of
from hetpipe_core.planner.cost.jitter import lost_to_jitter
from hetpipe_core.planner.cost.pipeline import Layout, Shape, Worker
from hetpipe_core.planner.cost.servers import NodeUsage, Placement, Servers
from hetpipe_core.planner.cost.simulator import drain_seconds, passes_played, steady_period
from hetpipe_core.planner.cost.timing import Timing
from hetpipe_core.planner.inputs.cards import PASS_SECONDS
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.wsp.rules import Rules

_NOTICEABLE = 0.01
"""A smaller share of stalls does not make the exchange the bottleneck."""


class Bottleneck(NamedTuple):
    """One thing that a wave must wait for."""

    seconds: float
    cause: Literal["worker", "exchange", "server", "link", "cores"]
    where: int
    """A worker for the first cause, else a node."""


class Prediction(NamedTuple):
    samples_per_second: float
    layout: Layout
    wave_length: int
    bottleneck: Bottleneck
    """Its seconds are those of a wave."""
    exchange: Exchange
    cross_node_bytes: float
    """Per wave."""
    servers: Servers


def speed(prediction: Prediction | None) -> float:
    return prediction.samples_per_second if prediction else 0.0


class CostModel:
    """Predicts the speed of a layout, with the better placement of its servers."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._simulated: dict[tuple[Timing, int, int], float] = {}
        self._pushing: dict[object, float] = {}

    def predict(self, layout: Layout, simulated: bool = True, wave_length: int | None = None) -> Prediction | None:
        """At the longest wave allowed, unless one is given. Without simulation the speed is an upper bound."""
        problem = self.problem
        wave_length = wave_length or problem.wave_lengths(len(layout.workers), layout.in_flight)[-1]
        usage, pinned = NodeUsage(problem, layout, wave_length), problem.spec.plan.server_placement
        placements: tuple[Placement, ...] = ("local", "roundRobin") if pinned == "auto" else (pinned,)
        best = None
        for placement in placements:
            if servers := usage.place(placement):
                found = self._predict(layout, servers, wave_length, simulated)
                if best is None or found.samples_per_second > best.samples_per_second:
                    best = found
                if len(servers.ram) == 1 or (found.bottleneck.cause == "worker" and not problem.synchronous):
                    break
        return best

    def varied(self, prediction: Prediction, wave_length: int, exchange_factor: float = 1.0) -> Prediction:
        """The same layout and servers at this length of wave, with an exchange that takes this many times as long."""
        return self._predict(prediction.layout, prediction.servers, wave_length, True, exchange_factor)

    def waits(self, prediction: Prediction) -> dict[Shape, float]:
        """For each shape of worker, its simulated time with its pushes and pulls, over the closed form's."""
        workers, in_flight = prediction.layout
        minibatches = self.wave_size(prediction.layout, prediction.wave_length)[1]
        return {
            shape: self._worker_seconds(worker, in_flight, minibatches, prediction.exchange.fragments, True)
            / (minibatches * worker.timing.least_period(in_flight))
            for shape, worker in {worker.shape: worker for worker in workers}.items()
        }

    def wave_size(self, layout: Layout, wave_length: int) -> tuple[int, int]:
        """A wave's samples, and its minibatches for each worker. A step kept from an earlier plan may not fill it."""
        per_round = len(layout.workers) * self.problem.spec.batch_size
        samples = self.problem.samples_per_step or per_round * wave_length
        return samples, math.ceil(samples / per_round)

    def _predict(
        self, layout: Layout, servers: Servers, wave_length: int, simulated: bool, exchange_factor: float = 1.0
    ) -> Prediction:
        problem = self.problem
        problem.budget.spent += 30 + 3 * len(servers.nodes) + 4 * len(layout.workers)
        samples, minibatches = self.wave_size(layout, wave_length)
        crossing = self._crossing_bytes(layout, servers, minibatches)
        exchange = exchange_of(problem, layout, servers, wave_length, np.array(list(crossing.values())) / minibatches)
        limits = self._worker_limits(layout, wave_length, minibatches, exchange.slower(exchange_factor), simulated)
        link_bytes = servers.link_bytes + list(crossing.values())
        on_links = link_bytes / servers.link_speeds
        limits.append(Bottleneck(float(on_links.max()), "link", servers.nodes[int(on_links.argmax())]))
        if problem.spec.devices.kind == "cpu":
            limits += self._core_limits(layout, servers, exchange, minibatches)
        limit = max(limits, key=lambda limit: limit.seconds)
        rate = float(f"{samples / limit.seconds:.9g}")  # so that rounding errors break no tie
        return Prediction(rate, layout, wave_length, limit, exchange, float(link_bytes.sum()), servers)

    def _worker_limits(
        self, layout: Layout, wave_length: int, minibatches: int, exchange: Exchange, simulated: bool
    ) -> list[Bottleneck]:
        problem, (workers, in_flight) = self.problem, layout
        kinds = {worker.timing: index for index, worker in enumerate(workers)}
        seconds = {
            timing: self._worker_seconds(workers[index], in_flight, minibatches, exchange.fragments, simulated)
            for timing, index in kinds.items()
        }
        slowest = max(seconds, key=seconds.__getitem__)
        own = Bottleneck(seconds[slowest], "worker", kinds[slowest])
        if len(workers) == 1:
            return [own]
        shared = Bottleneck(exchange.seconds, exchange.cause, exchange.node)
        deviation = max(timing.jitter for timing in kinds) * own.seconds / minibatches
        periods = [seconds[worker.timing] / minibatches for worker in workers] if deviation else []
        if problem.synchronous:
            waiting = minibatches * lost_to_jitter(periods, deviation / math.sqrt(minibatches), slack=0.0)
            larger = own if own.seconds >= shared.seconds else shared
            return [larger._replace(seconds=own.seconds + waiting + shared.seconds)]

        sync = problem.sync
        rules = Rules(in_flight, wave_length, sync.clock_distance, staggered=sync.staggered)
        allowed, stalls = exchange.awaited(rules)
        # How much earlier than needed a worker's largest fragment is back, were all others on time.
        spare = {
            timing: (allowed - timing.latency() / timing.least_period(in_flight)) * taken / minibatches
            - exchange.return_seconds
            for timing, taken in seconds.items()
        }
        stalled = max(taken - stalls * min(spare[timing], 0.0) for timing, taken in seconds.items())
        waiting = minibatches * lost_to_jitter(periods, deviation, min(spare.values()))
        cause = shared if stalled > (1 + _NOTICEABLE) * own.seconds else own
        return [cause._replace(seconds=stalled + waiting), shared]

    def _worker_seconds(
        self, worker: Worker, in_flight: int, minibatches: int, fragments: Fragments, simulated: bool
    ) -> float:
        """A wave of a worker that never waits for the others."""
        timing = worker.timing
        seconds = self._pipeline_seconds(timing, in_flight, minibatches, simulated) + timing.step
        seconds += minibatches * timing.lost_to_jitter(in_flight)
        if not fragments.number:
            return seconds
        key = worker.shape.cards, worker.partition.positions, fragments
        if key not in self._pushing:
            self._pushing[key] = max(self._push_seconds(worker, fragments))
        return seconds + self._pushing[key]

    def _push_seconds(self, worker: Worker, fragments: Fragments) -> Iterator[float]:
        """What each stage spends on a wave's pushes and pulls."""
        problem, offsets = self.problem, self.problem.sizes.offsets
        problem.budget.spent += 3 * len(worker.pools)
        for card, (start, end) in zip(worker.shape.cards, pairwise(worker.partition.positions), strict=True):
            chunks = math.ceil((offsets[end] - offsets[start]) / fragments.chunk_values)
            number = min(fragments.number, chunks)
            on_device = problem.pushes.seconds(card.pushes, start, end, number, chunks)
            yield number * PASS_SECONDS * card.slowdown + on_device

    def _pipeline_seconds(self, timing: Timing, in_flight: int, minibatches: int, simulated: bool) -> float:
        problem, stages = self.problem, len(timing.forward)
        problem.budget.spent += 6 + 2 * stages
        if not simulated or stages == 1:
            if problem.synchronous:
                return timing.least_drain(in_flight, minibatches)
            return minibatches * timing.least_period(in_flight)
        key = timing, in_flight, minibatches if problem.synchronous else 0
        if key not in self._simulated:
            self._simulated[key] = drain_seconds(*key) if problem.synchronous else steady_period(timing, in_flight)
            played = 24 + 3 * in_flight
            if problem.synchronous or timing.microbatches > 1:
                depth = stages if timing.microbatches > 1 else in_flight
                played = min((key[2] or 1) * timing.microbatches, passes_played(depth) + 24 + 3 * depth)
            problem.budget.spent += 10 * stages * played
        return self._simulated[key] * (1 if problem.synchronous else minibatches)

    def _crossing_bytes(self, layout: Layout, servers: Servers, minibatches: int) -> dict[int, float]:
        """What each node sends in a wave beside the exchange. It receives as much."""
        problem = self.problem
        sent = dict.fromkeys(servers.nodes, 0.0)

        def add(source: int, target: int, size: float) -> None:
            source, target = problem.pools[source].node, problem.pools[target].node
            if source != target:
                sent[source] += size
                sent[target] += size

        steps = 1 if problem.synchronous else minibatches
        for pools, shape, batch, (positions, _, parts), _ in layout.workers:
            for position, ends in zip(positions[1:], pairwise(pools), strict=False):
                add(*ends, minibatches * parts * problem.sizes.sent(position, batch / parts))
            if shape.nodes:
                for (owner, reader), size in problem.sizes.tie_transfers(positions).items():
                    add(pools[owner], pools[reader], steps * size)
        return sent

    def _core_limits(self, layout: Layout, servers: Servers, exchange: Exchange, minibatches: int) -> list[Bottleneck]:
        """Moving bytes within a node is work for its cores too."""
        problem = self.problem
        work: dict[int, float] = dict(zip(servers.nodes, exchange.server_seconds.tolist(), strict=True))
        for worker in layout.workers:
            timing = worker.timing
            for pool, busy, send in zip(worker.pools, timing.busy(), (*timing.send, 0.0), strict=True):
                work[problem.pools[pool].node] += minibatches * (busy + 2 * timing.microbatches * send)
        return [
            Bottleneck(seconds * 1000 / max(problem.hosts[node].cpu_millis, 1), "cores", node)
            for node, seconds in work.items()
        ]
