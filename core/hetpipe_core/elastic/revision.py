"""Plans around the workers that stay, with the planner's own search and cost model.

New workers are searched for as a small job on the other cards. All workers are then priced together, since a second
worker needs memory for the exchange, and since batch sizes, servers and the length of a wave depend on all of them.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from hetpipe_core.elastic.devices import DeviceStock, OfferedDevice
from hetpipe_core.elastic.losses import Survivors
from hetpipe_core.elastic.situation import CardId, Situation, device_count
from hetpipe_core.elastic.state import PolicyState
from hetpipe_core.formats.attempt import stage_names
from hetpipe_core.formats.plan import Plan, ServerPlan, WorkerPlan
from hetpipe_core.planner.cost.pipeline import (
    Grouping,
    Layout,
    Partition,
    Shape,
    Worker,
    Workload,
    crowded_period,
    roles_of,
    shapes_of,
    timing_of,
)
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction, speed
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.batch_sizes import share_batches
from hetpipe_core.planner.partition.cut_cache import NO_FIT, CutCache, Timed
from hetpipe_core.planner.report.assembly import assemble
from hetpipe_core.planner.search.schedules import best_schedule
from hetpipe_core.planner.search.selection import NEAR_FOR_A_SHORTER_WAVE, shortest_wave

GAIN_TO_ADD = 1.02
"""New workers must make the job this much faster, unless `plan.workers` or `devices.min` asks for them."""


class RevisedPlan(NamedTuple):
    plan: Plan
    slow_cards: set[CardId]
    """Those that it may use, at their measured speed."""


def revise(
    situation: Situation, state: PolicyState, stock: DeviceStock, staying: Survivors, spare: Sequence[OfferedDevice]
) -> RevisedPlan | None:
    """The best plan with these workers as they are, and new ones on `spare`. None if the planner finds no room."""
    spec, kept = situation.spec, list(staying.workers.values())
    held = [stock.held[name] for number, worker in staying.workers.items() for name in stage_names(number, worker)]
    problem, pools = _for_attempt(situation, stock, staying, [*held, *spare])
    ours = iter(pools)
    grouping = tuple(tuple(next(ours) for _ in worker.stages) for worker in kept)

    def price(new: Grouping) -> Prediction | None:
        layout = _arrange(problem, grouping + new, kept, situation.plan.in_flight)
        return layout and CostModel(problem).predict(layout)

    def rank(found: Prediction | None) -> tuple[int, int, float]:
        workers = found.layout.workers if found else ()
        devices = min(sum(len(worker.pools) for worker in workers), spec.devices.min)
        bar = GAIN_TO_ADD if len(workers) > len(kept) else 1
        return devices, min(len(workers), spec.plan.workers or 0), speed(found) / bar

    best = price(())
    for new in _new_workers(situation, stock, staying, spare, pools[len(held) :]):
        for count in _halved(len(new)):
            best = max(best, price(new[:count]), key=rank)
    if best is None:
        return None
    best = shortest_wave(CostModel(problem), best, NEAR_FOR_A_SHORTER_WAVE * speed(best))
    plan = _numbered(assemble(problem, best, []), situation.plan, staying, state)
    return RevisedPlan(plan, {device.id for device in spare if device.is_slow})


def plan_afresh(stock: DeviceStock, devices: Sequence[OfferedDevice], most: int | None) -> Plan | None:
    """For a new attempt on at most this many of the devices. It comes as close to `plan.workers` as it can."""
    problem, _ = stock.problem_for(devices)
    problem.most_devices = min(problem.most_devices, most or stock.problem.most_devices)
    problem.fewest_devices = problem.spec.devices.min
    if problem.most_devices < problem.fewest_devices:
        return None
    for pinned in _with_each_count(problem, problem.spec.plan.workers):
        if chosen := best_schedule(pinned).chosen:
            return assemble(pinned, chosen, [])
    return None


def least_devices(situation: Situation) -> int:
    """The fewest of its present devices on which the job could go on, and at least `devices.min`."""
    plan, least = situation.plan, situation.spec.devices.min
    enough = min(len(worker.stages) for worker in plan.workers)
    if enough <= least or situation.profile is None:
        return max(least, enough)
    stock = DeviceStock(situation, (), plan.workers_by_number)
    counts = range(least, enough)
    return least + bisect_left(counts, True, key=lambda most: bool(plan_afresh(stock, list(stock.held.values()), most)))


def _for_attempt(
    situation: Situation, stock: DeviceStock, staying: Survivors, devices: Sequence[OfferedDevice]
) -> tuple[Problem, list[int]]:
    """The job on these devices, under what the attempt has fixed."""
    plan = situation.plan
    problem, pools = stock.problem_for(devices)
    _pin(problem, in_flight=plan.in_flight)
    problem.splits = problem.splits or any(worker.microbatches > 1 for worker in plan.workers)
    problem.may_split = False
    problem.coordinators = [stock.nodes[plan.servers[0].node]]
    served = {server.node for server in staying.servers.values()}
    problem.hosts = [h.model_copy(update={"takes_servers": True}) if h.node in served else h for h in problem.hosts]
    return problem, pools


def _pin(problem: Problem, **pins: Any) -> None:
    problem.spec = problem.spec.model_copy(update={"plan": problem.spec.plan.model_copy(update=pins)})


def _with_each_count(problem: Problem, workers: int | None) -> Iterator[Problem]:
    """Pinned to this many workers, and then to ever fewer."""
    most = problem.most_devices // (problem.spec.plan.stages_per_worker or 1)
    for count in range(min(workers, most), 0, -1) if workers else [None]:
        pinned = problem.with_microbatches()  # a copy with a budget of its own
        pinned.splits = problem.splits
        _pin(pinned, workers=count)
        yield pinned


def _halved(count: int) -> list[int]:
    """All new workers are tried, and ever fewer, since each takes some of its node's RAM and links."""
    return sorted({count - 1, *(count >> shift for shift in range(count.bit_length()))} - {0}, reverse=True)


def _new_workers(
    situation: Situation, stock: DeviceStock, staying: Survivors, spare: Sequence[OfferedDevice], pools: list[int]
) -> Iterator[Grouping]:
    """Ways to group the spare devices, each with its fastest worker first. `pools` names them in the answer."""
    whole, held = stock.problem, device_count(staying.workers)
    most = situation.most_devices or (whole.most_devices if whole.spec.devices.kind == "cpu" else held + len(spare))
    problem, own_pools = _for_attempt(situation, stock, staying, spare)
    problem.most_devices = min(len(spare), most - held)
    most_workers = whole.most_workers if whole.spec.plan.workers or whole.unmergeable else None
    missing = None if most_workers is None else most_workers - len(staying.workers)
    if problem.most_devices < 1 or (missing is not None and missing < 1):
        return
    problem.fewest_devices = min(max(1, whole.spec.devices.min - held), problem.most_devices)
    if whole.samples_per_step:  # their part of each step
        problem.samples_per_step = max(
            1, whole.samples_per_step * problem.most_devices // (problem.most_devices + held)
        )
    renamed = dict(zip(own_pools, pools, strict=True))
    for pinned in _with_each_count(problem, missing):
        chosen, by_policy = best_schedule(pinned)
        others = by_policy.values() if whole.spec.plan.policy == "auto" else ()
        for layout in dict.fromkeys(found.layout for found in (chosen, *others) if found):
            workers = sorted(layout.workers, key=lambda worker: -worker.batch)
            yield tuple(tuple(renamed[pool] for pool in worker.pools) for worker in workers)
        if chosen:
            return


def _arrange(problem: Problem, grouping: Grouping, kept: list[WorkerPlan], in_flight: int) -> Layout | None:
    """Batch sizes for all workers, and cuts for those after the `kept` ones."""
    cuts, shapes = CutCache(problem, digits=2, thorough=False), shapes_of(problem, grouping)
    fixed: list[Partition | None] = [*map(_partition_of, kept), *[None] * (len(grouping) - len(kept))]
    counts = Counter(zip(shapes, fixed, strict=True))
    timers: list[Callable[[int, int], Timed]] = [
        partial(_as_cut, problem, shape, partition) if partition else partial(cuts.best, shape)
        for shape, partition in counts
    ]
    mean = problem.spec.batch_size
    sizes: list[list[int]] | None = [[mean] * count for count in counts.values()]
    if problem.spec.plan.batch_by_speed is not False:
        sizes = share_batches(
            list(counts.values()), lambda group, batch: timers[group](batch, in_flight)[0], mean, problem.least_batch
        )
    if sizes is None:
        return None
    groups = dict(zip(counts, zip(timers, sizes, strict=True), strict=True))
    workers = []
    for pools, shape, old in zip(grouping, shapes, fixed, strict=True):
        timer, batches = groups[shape, old]
        batch = batches.pop()
        if (partition := timer(batch, in_flight)[1]) is None:
            return None
        workers.append(Worker(pools, shape, batch, partition, timing_of(problem, shape, batch, partition)))
    return Layout(tuple(workers), in_flight)


def _partition_of(worker: WorkerPlan) -> Partition:
    positions = (0, *(stage.last_layer + 1 for stage in worker.stages))
    return Partition(positions, tuple(stage.recompute for stage in worker.stages), worker.microbatches)


def _as_cut(problem: Problem, shape: Shape, partition: Partition, batch: int, in_flight: int) -> Timed:
    """A running worker at another batch size. It keeps its cuts, and where it recomputes."""
    workload = Workload(batch, in_flight, partition.microbatches)
    for stage, role in enumerate(roles_of(problem, shape, workload)):
        start, end = partition.positions[stage : stage + 2]
        room = problem.memory.most_samples(shape.cards[stage], role, partition.recompute[stage], start, end)
        if workload.largest_pass > room:
            return NO_FIT
    return crowded_period(shape, timing_of(problem, shape, batch, partition), in_flight), partition


def _numbered(fresh: Plan, old: Plan, staying: Survivors, state: PolicyState) -> Plan:
    """Members that stay keep their numbers and requests, and new ones get numbers that were never used."""
    kept, workers = list(staying.workers.items()), []
    for place, worker in enumerate(fresh.workers):
        if place >= len(kept):
            workers.append(worker.model_copy(update={"number": state.next_worker + place - len(kept)}))
            continue
        number, before = kept[place]
        stages = [
            stage.model_copy(update={"forecast": priced.forecast, "memory_mib": priced.memory_mib})
            for stage, priced in zip(before.stages, worker.stages, strict=True)
        ]
        workers.append(before.model_copy(update={"number": number, "batch_size": worker.batch_size, "stages": stages}))
    by_node = {server.node: (number, server) for number, server in staying.servers.items()}
    servers: list[ServerPlan] = []
    for server in fresh.servers:
        unused = max([state.next_server, *((each.number or 0) + 1 for each in servers)])
        number, running = by_node.get(server.node, (unused, server))
        servers.append(running.model_copy(update={"number": number, "shard": server.shard}))
    wave = {"wave_length": fresh.sync.wave_length, "samples_per_wave": fresh.sync.samples_per_wave}
    if old.sync.mode == "synchronous":
        joint_batch = sum(worker.batch_size for worker in workers)
        wave["wave_length"] = max(wave["wave_length"], math.ceil(old.sync.samples_per_wave / joint_batch))
    return fresh.model_copy(
        update={
            "format_version": max(fresh.format_version, old.format_version),
            "workers": workers,
            "servers": servers,
            "sync": old.sync.model_copy(update=wave),
        }
    )
