"""Measures the model on a new kind of card while the job trains. If that fails, the job only goes without the card."""

from hetpipe_core.api.status import ProbingStatus
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.probing import Probing
from hetpipe_operator.attempts import profile_round
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.builders.orders import digest, processes
from hetpipe_operator.builders.pods import Process, orders_config_map, orders_name
from hetpipe_operator.elastic import joiners, rosters
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import commitment
from hetpipe_operator.scheduling.world import World


def begin(job: JobView, seen: Observation, probing: Probing, world: World, notes: Notes) -> Decision:
    """Its pods get other names than those of the round before the attempt."""
    probes = {f"profile-new-{index}": probe for index, probe in enumerate(probing.probes.values())}
    probing = probing.model_copy(update={"probes": probes, "link_nodes": {}})
    text, number = probing.model_dump_json(), job.attempt.number
    world.api.delete(job.at("configmaps", orders_name(job.owner, number, training=False)))
    world.api.create(job.at("configmaps"), orders_config_map(job.owner, number, False, text))
    notes.reported.clear()
    round_ = ProbingStatus(digest=digest(text), since=job.now)
    decision = job.with_roster(probing=round_, unlaunched=[*job.roster.unlaunched, *probes])
    holdings = rosters.holdings(job, seen, [seen.orders, probing], job.roster.leaving, world.api)
    event = announce("Profiling", f"{commitment.starting_message(probing)}, while the job trains")
    return decision + Decision(attempt={"holdings": holdings}) + event + again(0)


def watch(job: JobView, seen: Observation, world: World, notes: Notes) -> Decision:
    """The round ends early if a waiting job asks for cards."""
    if job.roster.probing is None:
        return NOTHING
    if seen.probing is None or world.queue.demand(job.key):
        return _end(job, seen, world)
    try:
        due = profile_round.collect(job, seen.probing, seen.pods, world.cache, notes)
        failed = _failures(job, seen, due, world, notes)
    except HetPipeError as error:
        due = processes(seen.probing)
        failed = {process.name: str(error) for process in due}
    if due and not failed:
        return again(world.settings.poll_seconds)
    warnings = (joiners.avoid(process, failed[process.name], notes) for process in due if process.name in failed)
    return sum(warnings, _end(job, seen, world))


def _failures(job: JobView, seen: Observation, due: list[Process], world: World, notes: Notes) -> dict[str, str]:
    assert job.roster.probing is not None and job.stored.attempt and job.stored.attempt.roster
    failed, limit = joiners.stuck(due, seen, world.settings, notes), job.spec.start_deadline_seconds
    for process in due:
        was_made = process.name not in job.stored.attempt.roster.unlaunched
        if was_made and (cause := judge([process], seen.pods, world.cluster.is_lost, None)):
            failed[process.name] = cause.message
        elif not job.seconds_left(job.roster.probing.since, limit):
            failed[process.name] = f"it did not report within spec.startDeadlineSeconds ({limit} s)"
    return failed


def _end(job: JobView, seen: Observation, world: World) -> Decision:
    """Without their orders, the pods themselves say what there is to remove."""
    made = [Process(name, "profile", pod.node) for name, pod in seen.pods.items() if pod.role == "profile"]
    gone = processes(seen.probing) if seen.probing else made
    leavers = rosters.as_leavers(job, seen, seen.probing or seen.orders, gone, world.api)
    leavers = [*job.roster.leaving, *leavers]
    unlaunched = [name for name in job.roster.unlaunched if name in job.roster.joining]
    holdings = rosters.holdings(job, seen, [seen.orders], leavers, world.api)
    decision = job.with_roster(probing=None, leaving=leavers, unlaunched=unlaunched)
    return decision + Decision(attempt={"holdings": holdings}) + again(0)
