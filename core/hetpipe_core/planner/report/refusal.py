"""Why there is no plan, and what would help."""

import math
from collections import Counter

import numpy as np

from hetpipe_core.api.job import Policy
from hetpipe_core.errors import HetPipeError
from hetpipe_core.planner.cost.pipeline import recompute_choices
from hetpipe_core.planner.cost.servers import Occupancy
from hetpipe_core.planner.inputs.conditions import NoPlanError
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import MIB
from hetpipe_core.planner.partition.partitioner import Partitioner
from hetpipe_core.planner.search.policies import largest_first, policy_groupings
from hetpipe_core.planner.search.seeds import single_pipelines


def check_version(problem: Problem) -> None:
    """Refuse what release 1's runtime cannot run, if the plan is for that."""
    if problem.plan_version > 1:
        return
    if (problem.spec.plan.microbatches or 1) > 1:
        raise HetPipeError(
            "plan.microbatches is set, but the job's image has a HetPipe that cannot split a minibatch; "
            "rebuild the image with a newer HetPipe, or leave the field out"
        )
    if problem.profile.division == "blocks":
        raise NoPlanError(
            "the profile keeps the model's blocks whole, but one of the job's images has a HetPipe that cannot run "
            "them so; rebuild that image with a newer HetPipe",
            finer_cuts_may_help=True,
        )


def _has_finer_cuts(problem: Problem) -> bool:
    return problem.profile.division == "blocks" and not problem.profile.unsplittable


def _too_few_layers(problem: Problem, message: str) -> HetPipeError:
    return NoPlanError(message, finer_cuts_may_help=True) if _has_finer_cuts(problem) else HetPipeError(message)


def check_counts(problem: Problem) -> None:
    """Refuse what no search could satisfy. Contradictions in the job are not a `NoPlanError`: waiting is no use."""
    spec, pins, layers = problem.spec, problem.spec.plan, problem.sizes.layers
    if (pins.stages_per_worker or 1) > layers:
        why = f" ({problem.profile.unsplittable})" if problem.profile.unsplittable else ""
        raise _too_few_layers(
            problem,
            f"plan.stagesPerWorker is {pins.stages_per_worker}, but the model can be cut into at most {layers}{why}; "
            "lower it or leave it out",
        )
    if spec.devices.max and problem.fewest_devices > spec.devices.max:
        raise HetPipeError(
            f"{_demand(problem)}, but devices.max is {spec.devices.max}; raise devices.max or ask for fewer"
        )
    if pins.workers and spec.devices.min > (most := pins.workers * (pins.stages_per_worker or layers)):
        message = (
            f"devices.min is {spec.devices.min}, but with plan.workers at {pins.workers} the job can use at most "
            f"{most} devices; lower devices.min or raise plan.workers"
        )
        raise HetPipeError(message) if pins.stages_per_worker else _too_few_layers(problem, message)
    if len(problem.devices) < problem.fewest_devices:
        raise NoPlanError(f"{_demand(problem)}, but {_supply(problem)}")
    if not problem.coordinators:
        raise NoPlanError(
            "no node can run server 0: it needs a ready node that the output volume allows and that "
            "serverPodTemplate selects and tolerates"
        )


def check_memory(problem: Problem) -> None:
    """Refuse at once if weights and activations alone overflow. Some worker's batch is at least the mean."""
    sizes, copies = problem.sizes, 2 + problem.profile.optimizer_copies
    least = sizes.frozen + copies * sizes.trainable + problem.spec.batch_size * sizes.stored
    rooms = sorted((max(problem.pools[device].card.room_bytes, 0) for device in problem.devices), reverse=True)
    if np.diff(least).max() > rooms[0] or least[-1] > sum(rooms[: problem.most_devices]):
        raise _short_of_memory(problem, "auto")


def _demand(problem: Problem) -> str:
    pins, count = problem.spec.plan, problem.fewest_devices
    fields = {"devices.min": problem.spec.devices.min > 1, "plan.workers": pins.workers}
    names = [name for name, given in (fields | {"plan.stagesPerWorker": pins.stages_per_worker}).items() if given]
    return f"the job needs {count} device{'s' * (count > 1)}" + (f" (by {' and '.join(names)})" if names else "")


def _supply(problem: Problem) -> str:
    inventory, usable = problem.inventory, len(problem.devices)
    ram = _mib(problem.stage_claim.ram(problem.memory.stage_ram(1, 1, False, 0)))
    if problem.spec.devices.kind == "cpu":
        return (
            f"the nodes that it may use have room for {usable}; each stage needs at least {ram} of RAM and some CPU. "
            "Free some, or check podTemplate's tolerations and node selector"
        )
    if not inventory.gpus:
        return "no GPU was found; set devices.kind to cpu to train without one"
    reasons: Counter[str] = Counter()
    for entry in inventory.gpus:
        if entry.reason:
            reasons[f"{entry.node}: {entry.reason}"] += entry.total - entry.free
    causes = [reason for reason, _ in reasons.most_common(3)] + ["and more"] * (len(reasons) > 3)
    if inventory.free > usable:
        causes.insert(0, f"{inventory.free - usable} more are on nodes without {ram} of RAM and some CPU for a stage")
    detail = f" ({'; '.join(causes)})" if causes else ""
    return f"{usable} {'is' if usable == 1 else 'are'} free{detail}; free or add GPUs, or ask for fewer"


def no_plan(problem: Problem, policy: Policy) -> NoPlanError:
    groupings = single_pipelines(problem) if policy == "auto" else policy_groupings(problem, policy)
    allowed = [grouping for grouping in groupings if grouping and problem.allows(grouping)][:64]
    if policy != "auto" and not allowed:
        return NoPlanError(
            f"plan.policy {policy} cannot group these nodes' devices as devices.min, devices.max, plan.workers and "
            "plan.stagesPerWorker ask; change them, or set plan.policy to auto"
        )
    arranger = Partitioner(problem)
    layouts = (arranger.arrange(g, problem.in_flight_choices(max(map(len, g)))[0]) for g in allowed)
    if occupancies := [Occupancy(problem, layout) for layout in layouts if layout]:
        return NoPlanError(_short_of_ram(problem, max(occupancies, key=lambda each: min(each.free_ram.values()))))
    return _short_of_memory(problem, policy)


def _short_of_ram(problem: Problem, occupancy: Occupancy) -> str:
    node = min(occupancy.free_ram, key=occupancy.free_ram.__getitem__)
    if occupancy.free_ram[node] < 0:
        host = problem.hosts[node]
        return (
            f"the nodes lack RAM: the job's stages would need {_mib(host.ram_mib * MIB - occupancy.free_ram[node])} "
            f"on {host.node}, which has {host.ram_mib:,} MiB free; free some, add a node, or use fewer workers"
        )
    node = max(problem.coordinators, key=occupancy.free)
    shard = problem.sizes.trainable.item(-1) / len(occupancy.stages) if (problem.spec.plan.workers or 1) > 1 else 0
    needed = problem.server_claim.ram(problem.memory.server_ram(shard, 0, coordinator=True))
    return (
        f"no node has room for server 0, which needs about {_mib(needed)} of RAM, some CPU and a pod: beside the "
        f"stages, {problem.hosts[node].node} has the most RAM, {_mib(occupancy.free(node))}; free some or add a node"
    )


def _short_of_memory(problem: Problem, policy: Policy) -> NoPlanError:
    spec, pins, layers = problem.spec, problem.spec.plan, problem.sizes.layers
    cards = [problem.pools[device].card for device in largest_first(problem)[: problem.most_devices]]
    largest, exchanging, batch = cards[0], (pins.workers or 1) > 1, spec.batch_size
    role = problem.memory.roles(2, pins.in_flight or 1, exchanging)[0]
    last_role = problem.memory.roles(1, pins.in_flight or 1, exchanging)[0]

    def alone(layer: int, size: int) -> float:
        if layer == layers - 1:
            return problem.memory.device_bytes(last_role, False, size, layer, layers)
        choices = recompute_choices(problem, 0, 2)
        return min(problem.memory.device_bytes(role, flag, size, layer, layer + 1) for flag in choices)

    worst = max(range(layers), key=lambda layer: alone(layer, batch))
    layer = f"layer {worst} ({problem.profile.layers[worst].name}) needs {_mib(alone(worst, batch))}"
    unnamed = "its share of a node's RAM" if spec.devices.kind == "cpu" else "without a product label"
    card = (
        f"the largest device ({largest.product or unnamed}) has {largest.memory_mib:,} MiB, "
        f"of which a stage may use {_mib(max(largest.room_bytes, 0))}"
    )
    cures = []
    one_layer_too_large = alone(worst, batch) > largest.room_bytes
    if one_layer_too_large:
        cause = f"{layer} at batchSize {batch}, but {card}"
        fixed = [(alone(index, 0), alone(index, 1) - alone(index, 0)) for index in range(layers)]
        size = min((largest.room_bytes - base) / max(each, 1e-9) for base, each in fixed)
        cures += [f"a batchSize of {math.floor(size)} or less"] if size >= 1 else []
        cures += ["a larger device"]
    else:
        whole = problem.memory.device_bytes(last_role, False, batch, 0, layers)
        cause = (
            f"no cut of the model fits the {len(cards)} device{'s' * (len(cards) > 1)} that the job may use. At "
            f"batchSize {batch} one worker needs at least {_mib(whole)} in all, and they have "
            f"{_mib(sum(max(card.room_bytes, 0) for card in cards))} to use; {layer} alone, and {card}"
        )
        cures += ["a smaller batchSize"] * (batch > 1) + ["more or larger devices"]
        given = {
            "a higher devices.max": problem.most_devices < len(problem.devices),
            "a lower devices.min": spec.devices.min > 1,
            "plan.policy auto": policy != "auto",
            "a lower plan.workers": exchanging,
            "another plan.stagesPerWorker": pins.stages_per_worker,
        }
        cures += [cure for cure, applies in given.items() if applies]
    cures += ["a lower plan.inFlight"] * ((pins.in_flight or 1) > 1)
    cures += ["leaving out plan.recompute"] * (pins.recompute is not None)
    cures += ["an optimizer with less state or fewer trainable weights"]
    why_whole = f". It cannot be cut: {problem.profile.unsplittable}" if problem.profile.unsplittable else ""
    return NoPlanError(
        f"the model does not fit: {cause}{why_whole}. What would help: {'; '.join(cures)}",
        finer_cuts_may_help=one_layer_too_large and _has_finer_cuts(problem),
    )


def _mib(size: float) -> str:
    return f"{math.ceil(size / MIB):,} MiB"
