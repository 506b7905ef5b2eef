"""The cost model: how long a wave takes. It is the longest of these:

- the slowest worker's minibatches, and in synchronous mode the exchange after them
- under WSP, the stall at the clock: the minibatch that ends a wave starts only when the exchange of the wave D + 1
  before it is back, so D + 1 waves take at least one exchange and one round trip
- the busiest node's link, which carries activations, their gradients and the exchange
- for CPU devices, the work on a node divided by its cores
"""

import math
from itertools import pairwise
from typing import Literal, NamedTuple

from hetpipe_core.planner.cost.pipeline import Layout, Shape
from hetpipe_core.planner.cost.servers import NodeUsage, Placement, Servers
from hetpipe_core.planner.cost.simulator import drain_seconds, passes_played, steady_period
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, Timing
from hetpipe_core.planner.inputs.problem import Problem


class Bottleneck(NamedTuple):
    """One thing that a wave must wait for."""

    seconds: float
    cause: Literal["worker", "exchange", "link", "cores"]
    where: int
    """A worker for the first cause, else a node."""


class Prediction(NamedTuple):
    samples_per_second: float
    layout: Layout
    wave_length: int
    bottleneck: Bottleneck
    """Its seconds are those of a wave."""
    exchange_seconds: float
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

    def with_slower_exchange(self, prediction: Prediction, factor: float) -> float:
        """The speed if the exchange takes this many times as long as predicted."""
        return speed(self._predict(prediction.layout, prediction.servers, prediction.wave_length, True, factor))

    def waits(self, prediction: Prediction) -> dict[Shape, float]:
        """For each shape of worker, its simulated time over the closed form's."""
        workers, in_flight = prediction.layout
        minibatches = self.wave_size(prediction.layout, prediction.wave_length)[1]
        return {
            shape: self._pipeline_seconds(timing, in_flight, minibatches, True)
            / (minibatches * timing.least_period(in_flight))
            for shape, timing in {worker.shape: worker.timing for worker in workers}.items()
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
        exchange = self._exchange(layout, servers)
        exchange = exchange._replace(seconds=exchange.seconds * exchange_factor)
        timings = {worker.timing: index for index, worker in enumerate(layout.workers)}
        limits = []
        for timing, worker in timings.items():
            seconds = self._pipeline_seconds(timing, layout.in_flight, minibatches, simulated)
            limits += self._worker_limits(worker, timing, seconds, exchange)
        link_bytes = self._link_bytes(layout, servers, minibatches)
        limits += [Bottleneck(size / problem.node_links[node], "link", node) for node, size in link_bytes.items()]
        if problem.spec.devices.kind == "cpu":
            limits += self._core_limits(layout, servers, minibatches)
        limit = max(limits, key=lambda limit: limit.seconds)
        crossing = sum(link_bytes.values())
        rate = float(f"{samples / limit.seconds:.9g}")  # so that rounding errors break no tie
        return Prediction(rate, layout, wave_length, limit, exchange.seconds, crossing, servers)

    def _worker_limits(self, worker: int, timing: Timing, seconds: float, exchange: Bottleneck) -> list[Bottleneck]:
        """For a worker whose passes of one wave take these `seconds`."""
        own = Bottleneck(seconds + timing.step, "worker", worker)
        if self.problem.synchronous:
            larger = own if seconds >= exchange.seconds else exchange
            return [larger._replace(seconds=seconds + exchange.seconds + timing.step)]
        if not exchange.seconds:
            return [own]
        stall = (exchange.seconds + timing.step + timing.latency()) / (self.problem.sync.clock_distance + 1)
        return [own, exchange._replace(seconds=max(stall, exchange.seconds))]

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

    def _exchange(self, layout: Layout, servers: Servers) -> Bottleneck:
        """Chunks are pushed and pulled at once on full-duplex links, so the busiest link or process sets the time."""
        problem = self.problem
        if len(layout.workers) == 1:
            return Bottleneck(0.0, "exchange", servers.nodes[0])
        loads = zip(servers.nodes, servers.link_bytes.tolist(), servers.handled_bytes.tolist(), strict=True)
        seconds, node = max(
            (max(link / problem.node_links[node], handled / problem.within_node), node) for node, link, handled in loads
        )
        trainable = problem.sizes.trainable
        partitions = {worker.partition for worker in layout.workers}
        spans = {ends for partition in partitions for ends in pairwise(partition.positions)}
        largest = max(trainable.item(end) - trainable.item(start) for start, end in spans)
        return Bottleneck(max(seconds, largest / problem.within_node) + 2 * MESSAGE_SECONDS, "exchange", node)

    def _link_bytes(self, layout: Layout, servers: Servers, minibatches: int) -> dict[int, float]:
        """What each node sends in a wave. It receives as much."""
        problem = self.problem
        sent: dict[int, float] = dict(zip(servers.nodes, servers.link_bytes.tolist(), strict=True))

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

    def _core_limits(self, layout: Layout, servers: Servers, minibatches: int) -> list[Bottleneck]:
        """Moving bytes within a node is work for its cores too."""
        problem = self.problem
        work = dict.fromkeys(servers.nodes, 0.0)
        for node, handled in zip(servers.nodes, servers.handled_bytes.tolist(), strict=True):
            work[node] += 2 * handled / problem.within_node
        for worker in layout.workers:
            timing = worker.timing
            for pool, busy, send in zip(worker.pools, timing.busy(), (*timing.send, 0.0), strict=True):
                work[problem.pools[pool].node] += minibatches * (busy + 2 * timing.microbatches * send)
        return [
            Bottleneck(seconds * 1000 / max(problem.hosts[node].cpu_millis, 1), "cores", node)
            for node, seconds in work.items()
        ]
