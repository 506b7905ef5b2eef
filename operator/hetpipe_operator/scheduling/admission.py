"""Decides whether a job starts now. It takes the job through the gate and the queue, and hands its offer to `start`."""

from collections import Counter

from hetpipe_core.api.status import QueuePlace
from hetpipe_operator import labels
from hetpipe_operator.job.decision import NOTHING, Decision, Wait, again, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import RESYNC_SECONDS, JobView
from hetpipe_operator.profiling.fingerprint import code_fingerprint
from hetpipe_operator.scheduling import autoscaling, preflight
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.gate import Gate, Grant, OpenGate
from hetpipe_operator.scheduling.kueue import KueueGate
from hetpipe_operator.scheduling.queue import Ticket
from hetpipe_operator.scheduling.start import NotEnough, Turn, start
from hetpipe_operator.scheduling.world import World

_MOST_DOUBLINGS = 5
_DOUBTFUL = ("CannotFit", "QuotaExceeded", "ConfigMapMissing", "NoRoom", "ImageTooOld", "OperatorError")
"""Found out with a place in the queue. While such a job is checked again, it keeps nothing from the others."""


def gate_for(job: JobView, world: World) -> Gate:
    return KueueGate(job, world) if job.label(labels.KUEUE_QUEUE) or job.status.workload else OpenGate()


def admit(job: JobView, world: World, notes: Notes, gate: Gate) -> Decision:
    """For a job without an attempt: starts one, or says what the job waits for."""
    pause = world.settings.retry_seconds * 2 ** min(job.status.setbacks - 1, _MOST_DOUBLINGS)
    if job.status.setbacks and (left := job.seconds_left(job.attempt.since, pause)):
        return again(left)
    try:
        whole = _find_candidates(job, world, notes, gate)
        _check_possible(job, whole, world, notes)
        grant, candidates = _pass_gate(job, whole, world, gate)
        try:
            return _queue_up(Turn(job, whole, candidates, grant, gate), world, notes)
        except Wait as wait:
            if wait.reason == "CannotFit":
                notes.cannot_fit = (_circumstances(job, whole, world), wait)
            raise
    except Wait as wait:
        return wait.decision


def keep_place(job: JobView, world: World, notes: Notes, gate: Gate) -> Decision:
    """A job is not overtaken while it is profiled."""
    if job.status.workload:  # Kueue keeps its quota for it
        return NOTHING
    try:
        candidates = _find_candidates(job, world, notes, gate)
    except Wait:
        return NOTHING
    priority = candidates.checked.priority
    world.queue.enter(_ticket(job, priority, candidates, job.spec.devices.max))
    return Decision(queued=True) + update(queue=QueuePlace(priority=priority))


def _find_candidates(job: JobView, world: World, notes: Notes, gate: Gate) -> Candidates:
    checked = preflight.check(job, world.api, world.settings, world.dry_runs, notes)
    return Candidates(job, checked, world, tolerations=gate.tolerations())


def _check_possible(job: JobView, whole: Candidates, world: World, notes: Notes) -> None:
    if whole.counts_cards and whole.total < whole.spec.devices.min:
        shortage = _too_few(whole)
        spec = whole.checked.spec
        raise autoscaling.ask_for_cards(job, spec, shortage, world.api, world.cluster, world.settings, notes)
    # Finding it out again would take a plan, and under Kueue an admission that may preempt others.
    known = notes.cannot_fit
    if known and job.reason("Waiting") == "CannotFit" and known[0] == _circumstances(job, whole, world):
        raise known[1].with_traceback(None)


def _circumstances(job: JobView, whole: Candidates, world: World) -> int:
    code = code_fingerprint(job, whole.checked.spec, world.api, world.settings.retry_seconds)
    return hash((job.generation, job.status.restarts, code, whole.idle.model_dump_json()))


def _pass_gate(job: JobView, whole: Candidates, world: World, gate: Gate) -> tuple[Grant, Candidates]:
    grant = gate.grant(job, whole)
    if grant.bounds is None:
        return grant, whole
    return grant, Candidates(job, whole.checked.tolerating(grant.tolerations), world, grant.bounds)


def _queue_up(turn: Turn, world: World, notes: Notes) -> Decision:
    job, candidates, grant = turn.job, turn.candidates, turn.grant
    doubtful = job.reason("Waiting") in _DOUBTFUL
    enough = 0 if doubtful else grant.most_devices or (None if notes.starved else job.spec.devices.max)
    with world.cluster.lock:
        world.queue.enter(_ticket(job, grant.priority, candidates, enough))
        world.cluster.reserve(job.key, None)
        standing, seen = world.queue.standing(job.key), world.cluster.reserved()
        plans = standing is not None and bool(standing.offer or doubtful or not candidates.counts_cards)
        deferred = standing is None or (plans and not world.queue.take_turn(job.key))
    if standing is None or deferred:
        return Decision(queued=True) + (NOTHING if job.status.message else enter("Pending", "Waiting to be planned"))

    message = (
        f"The job needs {job.spec.devices.min} of the {candidates.total} GPUs that it can use, "
        f"and has {sum(standing.offer.values())} free for it. Older and higher-priority jobs go first"
    )
    if plans:
        try:
            return start(turn, standing.offer, seen, world, notes)
        except NotEnough as shortage:
            message = str(shortage) or message
            notes.starved |= shortage.planned
        if notes.starved and not grant.most_devices:
            world.queue.enter(_ticket(job, grant.priority, candidates, None))
        if notes.avoided:  # a node that gave trouble is better than none
            notes.avoided.clear()
            return Decision(queued=True, again_in=0)
    # A job that kept nothing while it was in doubt must now keep what it waits for.
    seconds = 0 if doubtful else world.settings.patience_seconds if plans else RESYNC_SECONDS
    place = QueuePlace(priority=grant.priority)
    if candidates.counts_cards:
        place = QueuePlace(priority=grant.priority, place=standing.place, held_by=standing.held_by)
    return Wait("Queued", message, seconds).decision + Decision(queued=True) + update(queue=place)


def _ticket(job: JobView, priority: int, candidates: Candidates, enough: int | None) -> Ticket:
    return Ticket(job.key, priority, job.raw["metadata"]["creationTimestamp"], candidates.pools, enough)


def _too_few(candidates: Candidates) -> str:
    reasons = Counter(entry.reason for entry in candidates.idle.gpus if entry.reason)
    why = "".join(f". Ruled out on {nodes} of its nodes: {reason}" for reason, nodes in reasons.most_common(3))
    advice = "" if candidates.idle.gpus else ". To try HetPipe without GPUs, set spec.devices.kind to cpu"
    least = candidates.spec.devices.min
    return f"spec.devices.min is {least}, and the cluster has {candidates.total} GPUs that the job can use{why}{advice}"
