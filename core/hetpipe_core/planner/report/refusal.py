"""Why there is no plan, and what would help.

A contradiction within the job is no `NoPlanError`, since waiting for other devices is no use.
"""

from collections import Counter

from hetpipe_core.errors import HetPipeError
from hetpipe_core.planner.cost.servers import NodeUsage
from hetpipe_core.planner.inputs.conditions import NoPlanError
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.partitioner import Partitioner
from hetpipe_core.planner.report.notes import reasons_of
from hetpipe_core.planner.report.shortage import has_finer_cuts, short_of_memory, short_on_a_node
from hetpipe_core.planner.search.policies import policy_groupings
from hetpipe_core.planner.search.seeds import single_pipelines


def check_job(problem: Problem) -> None:
    """Refuse what no search could satisfy."""
    if problem.plan_version == 1:
        _check_release_1(problem)
    _check_pins(problem)
    if len(problem.devices) < problem.fewest_devices:
        raise NoPlanError(f"{_demand(problem)}, but {_supply(problem)}")
    if not problem.coordinators:
        raise NoPlanError(
            "no node can run server 0: it needs a ready node that the output volume allows and that "
            "serverPodTemplate selects and tolerates"
        )


def _check_release_1(problem: Problem) -> None:
    if problem.splits:
        raise HetPipeError(
            "plan.microbatches is set, but the job's image has a HetPipe that cannot split a minibatch; "
            "rebuild the image with a newer HetPipe, or leave the field out"
        )
    if not problem.sync.suits_release_1:
        field = "sync.merge is isotropic" if problem.pushes.reshapes else "sync.compression is set"
        raise HetPipeError(
            f"{field}, but the job's image has a HetPipe that cannot do that; "
            "rebuild the image with a newer HetPipe, or leave the field out"
        )
    if problem.profile.division == "blocks":
        raise NoPlanError(
            "the profile keeps the model's blocks whole, but one of the job's images has a HetPipe that cannot run "
            "them so; rebuild that image with a newer HetPipe",
            finer_cuts_may_help=True,
        )


def _check_pins(problem: Problem) -> None:
    spec, pins, layers = problem.spec, problem.spec.plan, problem.sizes.layers
    if (pins.microbatches or 1) > spec.batch_size:
        raise HetPipeError(
            f"plan.microbatches is {pins.microbatches}, but batchSize is only {spec.batch_size}; "
            "each part needs a sample, so lower the first or raise the second"
        )
    if problem.unmergeable and problem.fewest_devices > (pins.stages_per_worker or layers):
        raise _needs_one_worker(problem, f"{_demand(problem)}, which takes several workers")
    if problem.unmergeable and (pins.workers or 1) > 1:
        raise _needs_one_worker(problem, f"plan.workers is {pins.workers}")
    if (pins.stages_per_worker or 1) > layers:
        why = f" ({problem.profile.unsplittable})" if problem.profile.unsplittable else ""
        message = (
            f"plan.stagesPerWorker is {pins.stages_per_worker}, but the model can be cut into at most {layers}{why}; "
            "lower it or leave it out"
        )
        raise _too_few_layers(problem, message)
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


def _needs_one_worker(problem: Problem, demand: str) -> HetPipeError:
    return HetPipeError(
        f"{demand}, but under WSP this task can have only one worker: {problem.unmergeable}. "
        "Ask for one worker, or set sync.mode to synchronous"
    )


def _too_few_layers(problem: Problem, message: str) -> HetPipeError:
    return NoPlanError(message, finer_cuts_may_help=True) if has_finer_cuts(problem) else HetPipeError(message)


def _demand(problem: Problem) -> str:
    pins, count = problem.spec.plan, problem.fewest_devices
    fields = {
        "devices.min": problem.spec.devices.min > 1,
        "plan.workers": pins.workers,
        "plan.stagesPerWorker": pins.stages_per_worker,
    }
    names = [name for name, given in fields.items() if given]
    return f"the job needs {count} device{'s' * (count > 1)}" + (f" (by {' and '.join(names)})" if names else "")


def _supply(problem: Problem) -> str:
    inventory, usable = problem.inventory, len(problem.devices)
    if problem.spec.devices.kind == "cpu":
        roomiest = max(problem.node_rooms, key=lambda room: room.stages, default=None)
        return (
            f"the nodes that it may use have room for {usable}{f' ({roomiest.lack})' if roomiest else ''}. "
            "Free some RAM or CPU, or check podTemplate's tolerations and node selector"
        )
    if not inventory.gpus:
        return "no GPU was found; set devices.kind to cpu to train without one"
    reasons: Counter[str] = Counter()
    for entry in inventory.gpus:
        if entry.reason:
            reasons[f"{entry.node}: {entry.reason}"] += entry.total - entry.free
    causes = [reason for reason, _ in reasons.most_common(3)] + ["and more"] * (len(reasons) > 3)
    for left_out in (problem.lacking_precision, problem.crowded_out):
        if left_out:
            causes.insert(0, f"{sum(each.cards for each in left_out)} more cannot be used, as {reasons_of(left_out)}")
    detail = f" ({'; '.join(causes)})" if causes else ""
    cure = "free RAM or CPU on those nodes" if problem.crowded_out else "free or add GPUs"
    return f"{usable} {'is' if usable == 1 else 'are'} free{detail}; {cure}, or ask for fewer"


def no_plan(problem: Problem) -> NoPlanError:
    """After a search that found nothing."""
    policy = problem.spec.plan.policy
    groupings = single_pipelines(problem) if policy == "auto" else policy_groupings(problem, policy)
    allowed = [grouping for grouping in groupings if grouping and problem.allows(grouping)][:64]
    failing = [pool.card for pool in problem.pools if pool.card.whole_error]
    if failing and not allowed:
        return NoPlanError(
            f"the task's own code fails on {failing[0].product}, although its layers run there: "
            f"{failing[0].whole_error}. Give each worker two or more devices"
        )
    if policy != "auto" and not allowed:
        return NoPlanError(
            f"plan.policy {policy} cannot group these nodes' devices as devices.min, devices.max, plan.workers and "
            "plan.stagesPerWorker ask; change them, or set plan.policy to auto"
        )
    partitioner, usages = Partitioner(problem), []
    for grouping in allowed:
        in_flight = problem.in_flight_choices(max(map(len, grouping)))[0]
        if layout := partitioner.arrange(grouping, in_flight):
            usages.append(NodeUsage(problem, layout, problem.wave_lengths(len(grouping), in_flight)[-1]))
    if usages:  # the cards would do, so the nodes are at fault
        return short_on_a_node(problem, max(usages, key=lambda usage: min(usage.free_ram.values())))
    return short_of_memory(problem)
