"""Making a plan smaller without the planner: which workers to give up, and the plan that the others then have."""

import math
from collections.abc import Callable, Collection, Mapping

from hetpipe_core.elastic.situation import Workers
from hetpipe_core.formats.attempt import stage_names
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan
from hetpipe_core.wsp.narrowing import narrowed


def cheapest_workers(
    workers: Workers,
    cards: int,
    counts: Callable[[StagePlan], bool],
    training: Collection[int],
    slowdowns: Mapping[str, float],
) -> set[int] | None:
    """Those with the least speed that free this many cards. One that trains stays, and None means that it cannot."""
    speeds = {number: _speed(number, worker, slowdowns) for number, worker in workers.items()}
    frees = {number: sum(map(counts, worker.stages)) for number, worker in workers.items()}

    def cheapest(spared: int | None) -> tuple[float, set[int]]:
        best: dict[int, tuple[float, set[int]]] = {0: (0.0, set())}
        for number in sorted(workers.keys() - {spared}, reverse=True):  # of equals, the youngest goes
            for freed, (cost, chosen) in list(best.items()):
                after = min(cards, freed + frees[number])
                if cost + speeds[number] < best.get(after, (math.inf,))[0]:
                    best[after] = cost + speeds[number], chosen | {number}
        return best.get(cards, (math.inf, set()))

    anchors = [number for number in workers if number in training] or list(workers)
    cost, chosen = cheapest(None)
    if chosen.issuperset(anchors):
        alike = {(frees[number], speeds[number]): number for number in reversed(anchors)}
        cost, chosen = min(map(cheapest, alike.values()), key=lambda found: found[0])
    return chosen if math.isfinite(cost) else None


def _speed(number: int, worker: WorkerPlan, slowdowns: Mapping[str, float]) -> float:
    """In samples a second, at the pace of its busiest stage."""
    seconds = [
        (stage.forecast.forward_seconds + stage.forecast.backward_seconds if stage.forecast else 1.0)
        * slowdowns.get(name, 1.0)
        for name, stage in zip(stage_names(number, worker), worker.stages, strict=True)
    ]
    return worker.batch_size / max(*seconds, 1e-9)


def remainder(plan: Plan, workers: Workers, servers: dict[int, ServerPlan]) -> Plan:
    """The plan for these of its members. A server goes with the last stage of its node."""
    nodes = {stage.node for worker in workers.values() for stage in worker.stages}
    needed = {number: server for number, server in servers.items() if number == 0 or server.node in nodes}
    return narrowed(plan, workers, needed, {})
