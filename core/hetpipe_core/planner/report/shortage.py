"""The refusals for a job that lacks a device's memory, or a node's RAM or CPU."""

import math

from hetpipe_core.planner.cost.pipeline import recompute_choices
from hetpipe_core.planner.cost.servers import NodeUsage
from hetpipe_core.planner.inputs.cards import CardModel
from hetpipe_core.planner.inputs.conditions import NoPlanError
from hetpipe_core.planner.inputs.memory import StageRole
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import MIB
from hetpipe_core.planner.report.notes import reasons_of
from hetpipe_core.planner.search.policies import largest_first


def has_finer_cuts(problem: Problem) -> bool:
    return problem.profile.division == "blocks" and not problem.profile.unsplittable


def short_on_a_node(problem: Problem, usage: NodeUsage) -> NoPlanError:
    node = min(usage.free_ram, key=usage.free_ram.__getitem__)
    if usage.free_ram[node] < 0:
        host = problem.hosts[node]
        return NoPlanError(
            f"the nodes lack RAM: the job's stages would need {_mib(host.ram_mib * MIB - usage.free_ram[node])} "
            f"on {host.node}, which has {host.ram_mib:,} MiB free; free some, add a node, or use fewer workers"
        )
    node = max(problem.coordinators, key=usage.free)
    shard = problem.sizes.trainable.item(-1) / len(usage.stages) if (problem.spec.plan.workers or 1) > 1 else 0
    ram = problem.ram.of_server(shard, 0, coordinator=True)
    host, lack = problem.hosts[node], usage.lack(node, ram)
    if lack == "CPU":
        detail = f"{host.node} has too little CPU beside the stages, with {host.cpu_millis:,}m free in all"
    elif lack == "pods":
        detail = f"{host.node} can take no further pod beside the stages"
    else:
        needed = _mib(problem.server_requests.ram(ram))
        detail = f"it needs about {needed} of RAM, and beside the stages {host.node} has {_mib(usage.free(node))}"
    return NoPlanError(f"no node has room for server 0: {detail}; free some or add a node")


def short_of_memory(problem: Problem) -> NoPlanError:
    """Names the one layer that fits no device, or else the totals."""
    cards = [problem.pools[device].card for device in largest_first(problem)[: problem.most_devices]]
    largest, layers, samples = cards[0], range(problem.sizes.layers), problem.smallest_pass

    def alone(layer: int) -> float:
        options = _options(problem, layer)
        return min(problem.memory.device_bytes(largest, *option, samples, layer, layer + 1) for option in options)

    worst = max(layers, key=alone)
    needed, is_too_large = alone(worst), alone(worst) > largest.room_bytes
    layer = f"layer {worst} ({problem.profile.layers[worst].name}) needs {_mib(needed)}"
    batch = f"with microbatches of {samples}" if problem.most_microbatches > 1 else f"at batchSize {samples}"
    unnamed = "its share of a node's RAM" if problem.spec.devices.kind == "cpu" else "without a product label"
    card = (
        f"the largest device ({largest.product or unnamed}) has {largest.memory_mib:,} MiB, "
        f"of which a stage may use {_mib(max(largest.room_bytes, 0))}"
    )
    if is_too_large:
        cause = f"{layer} {batch}, but {card}"
        cures = [*_batch_that_fits(problem, largest), "a larger device"]
    else:
        role, _ = _options(problem, layers[-1])[0]
        whole = problem.memory.device_bytes(largest, role, False, samples, 0, len(layers))
        room = sum(max(each.room_bytes, 0) for each in cards)
        cause = (
            f"no cut of the model fits the {len(cards)} device{'s' * (len(cards) > 1)} that the job may use. One "
            f"worker {batch} needs at least {_mib(whole)} in all, and they have {_mib(room)} to use; "
            f"{layer} alone, and {card}"
        )
        cures = _more_room(problem)
    return NoPlanError(
        f"{_left_out(problem)}the model does not fit: {cause}{_restrictions(problem)}. "
        f"What would help: {'; '.join([*cures, *_less_memory(problem)])}",
        finer_cuts_may_help=is_too_large and has_finer_cuts(problem),
    )


def _options(problem: Problem, layer: int) -> list[tuple[StageRole, bool]]:
    """The roles in which a layer could be a stage by itself, each with whether it recomputes."""
    pins, stages = problem.spec.plan, 1 if layer == problem.sizes.layers - 1 else 2
    exchanging, parts = (pins.workers or 1) > 1, problem.most_microbatches
    role = problem.memory.roles(stages, pins.in_flight or 1, exchanging, parts)[0]
    return [(role, recompute) for recompute in recompute_choices(problem, 0, stages)]


def _batch_that_fits(problem: Problem, card: CardModel) -> list[str]:
    samples = min(
        max(problem.memory.most_samples(card, *option, layer, layer + 1) for option in _options(problem, layer))
        for layer in range(problem.sizes.layers)
    )
    return [f"a batchSize of {math.floor(samples) * problem.most_microbatches} or less"] if samples >= 1 else []


def _left_out(problem: Problem) -> str:
    """It comes first, since the cards may be to blame only for being too few."""
    left_out = [*problem.crowded_out, *problem.lacking_precision]
    if not left_out:
        return ""
    count = sum(each.cards for each in left_out)
    return f"{count} of the free GPUs cannot be used, as {reasons_of(left_out)}. On the others "


def _restrictions(problem: Problem) -> str:
    profile = problem.profile
    text = f". It cannot be cut: {profile.unsplittable}" if profile.unsplittable else ""
    if profile.indivisible and not problem.spec.plan.microbatches:
        text += f". Microbatches would change its result: {profile.indivisible}"
    return text


def _more_room(problem: Problem) -> list[str]:
    spec, pins = problem.spec, problem.spec.plan
    cures = {
        "a smaller batchSize": problem.smallest_pass > 1,
        "more RAM" if spec.devices.kind == "cpu" else "more or larger devices": True,
        "a higher devices.max": problem.most_devices < len(problem.devices),
        "a lower devices.min": spec.devices.min > 1,
        "plan.policy auto": pins.policy != "auto",
        "a lower plan.workers": (pins.workers or 1) > 1,
        "another plan.stagesPerWorker": pins.stages_per_worker,
    }
    return [cure for cure, applies in cures.items() if applies]


def _less_memory(problem: Problem) -> list[str]:
    spec, pins, sizes = problem.spec, problem.spec.plan, problem.sizes
    is_current = problem.plan_version > 1
    cures = {
        "more free RAM or CPU on the nodes of the unused GPUs": problem.crowded_out,
        "a higher plan.microbatches": is_current and problem.smallest_pass > 1,
        "an image with a newer HetPipe, which needs less memory": not is_current,
        "a lower plan.inFlight": (pins.in_flight or 1) > 1 and not problem.splits,
        "leaving out plan.recompute": pins.recompute is not None,
        "frozenPrecision nf4": is_current and not spec.frozen_precision and sizes.frozen[-1] > sizes.trainable[-1],
        "an optimizer with less state or fewer trainable weights": True,
    }
    return [cure for cure, applies in cures.items() if applies]


def _mib(size: float) -> str:
    return f"{math.ceil(size / MIB):,} MiB"
