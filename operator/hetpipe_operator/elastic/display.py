"""Brings an elastic attempt's members, and what is amiss with their cards, into the status and the events."""

from hetpipe_core.elastic.situation import describe_card
from hetpipe_core.elastic.state import SERVER
from hetpipe_core.formats.attempt import Membership, server_name, stage_names, stages_by_name
from hetpipe_core.formats.plan import Plan
from hetpipe_operator.attempts import progress
from hetpipe_operator.elastic import rosters
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce, enter, update
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import commitment
from hetpipe_operator.settings import Settings

_CARDS_NAMED = 3
_LARGEST_BATCH = 2**31


def note_changes(job: JobView, seen: Observation, settings: Settings) -> Decision:
    """Announces each worker that has joined, and each stage that has become slow, once."""
    plan, membership = seen.orders.plan, seen.membership
    if membership is None:
        return NOTHING
    decision, joining = NOTHING, set(job.roster.joining) - set(map(server_name, membership.servers))
    for number, worker in plan.workers_by_number.items():
        if number in membership.batch_sizes and not joining.isdisjoint(names := stage_names(number, worker)):
            joining -= set(names)
            decision += announce(
                "WorkerJoined", f"Worker {number} trains: {', '.join(map(describe_card, worker.stages))}"
            )
    slow = _slow_cards(plan, membership)
    for name in sorted(slow.keys() - set(job.roster.slow)):
        decision += announce("SlowCard", f"{name}: {slow[name]}", warning=True)
    decision += job.with_roster(joining=[name for name in job.roster.joining if name in joining], slow=sorted(slow))
    return decision + (again(settings.poll_seconds) if joining else NOTHING)


def show_members(job: JobView, seen: Observation) -> Decision:
    plan, membership = seen.orders.plan, seen.membership
    if membership is None or job.status.plan is None:
        return NOTHING
    slow, workers, remarks = _slow_cards(plan, membership), {}, {}
    for number, worker in plan.workers_by_number.items():
        names = stage_names(number, worker)
        batch_size = min(membership.batch_sizes.get(number, worker.batch_size), _LARGEST_BATCH)
        workers[number] = worker.model_copy(update={"batch_size": batch_size, "number": number})
        troubles = [slow[name] for name in names if name in slow]
        remarks[number] = "starting" if names[0] in job.roster.joining else "; ".join(troubles)
    training = [worker for number, worker in workers.items() if remarks[number] != "starting"]
    present = plan.model_copy(update={"workers": training})
    decision = commitment.describe(
        plan.model_copy(update={"workers": list(workers.values())}), job.status.plan.config_map, remarks
    )
    decision += commitment.count(present)

    parts = [f"Training with {commitment.size(present)}"]
    if membership.waiting:
        parts = [f"Waiting with a checkpoint: {commitment.size(present)} is below spec.devices.min"]
    if starting := len(workers) - len(training):
        parts.append(f"{starting} more starting")
    parts += [*slow.values(), *_left_out(job)][:_CARDS_NAMED]
    return decision + enter("Running", "; ".join(parts), waiting="TooFewDevices" if membership.waiting else None)


def show_progress(job: JobView, seen: Observation, settings: Settings) -> Decision:
    """Server 0 is asked at every reconcile, but its figures are written no more often than those of any job."""
    if seen.progress and seen.membership and seen.membership.waiting:
        resting = seen.progress.model_copy(update={"samples_per_second": None})
        return progress.record(job, resting) + update(samples_per_second=None, seconds_left=None)
    if job.status.progress_time and (left := job.seconds_left(job.status.progress_time, settings.progress_seconds)):
        return again(left)
    return progress.record(job, seen.progress) + again(settings.progress_seconds)


def _slow_cards(plan: Plan, membership: Membership) -> dict[str, str]:
    """In words, by stage."""
    stages = stages_by_name(plan)
    return {
        name: f"the {describe_card(stages[name])} runs {factor:.1f} times slower than planned"
        for name, factor in sorted(membership.slowdowns.items())
        if name in stages
    }


def _left_out(job: JobView) -> list[str]:
    troubles = (each for each in rosters.policy_state(job).troubles if each.is_left_out(job.now.timestamp()))
    return [
        f"a {'server' if trouble.card.resource == SERVER else 'card'} on {trouble.card.node} is left out for now"
        for trouble in troubles
    ]
