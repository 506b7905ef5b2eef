"""Decides whether a job starts now. It takes the job through the gate and the queue, and hands its offer to `start`."""

from collections import Counter

from hetpipe_core.api.status import QueuePlace
from hetpipe_operator import labels
from hetpipe_operator.job.decision import NOTHING, Decision, Wait, again, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import RESYNC_SECONDS, JobView
from hetpipe_operator.profiling.fingerprint import code_fingerprint
from hetpipe_operator.scheduling import autoscaling, preflight, sharing
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.commitment import Seen
from hetpipe_operator.scheduling.gate import Gate, Grant, OpenGate
from hetpipe_operator.scheduling.kueue import KueueGate
from hetpipe_operator.scheduling.start import NotEnough, Turn, start
from hetpipe_operator.scheduling.tickets import Ask, Offer, Ticket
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
        whole = find_candidates(job, world, notes, gate)
        _check_possible(job, whole, world, notes)
        grant = gate.grant(job, whole)
        try:
            return _queue_up(Turn(job, whole, within(grant, job, whole, world), grant, gate), world, notes)
        except Wait as wait:
            if wait.reason == "CannotFit":
                notes.cannot_fit = (_circumstances(job, whole, world), wait)
            raise
    except Wait as wait:
        return wait.decision + update(next_cards=None)


def keep_place(job: JobView, world: World, notes: Notes, gate: Gate) -> Decision:
    """A job is not overtaken while it is profiled."""
    if job.status.workload:  # Kueue keeps its quota for it
        return NOTHING
    try:
        candidates = find_candidates(job, world, notes, gate)
    except Wait:
        return NOTHING
    priority = candidates.checked.priority
    world.queue.enter(_ticket(job, priority, candidates, job.spec.devices.max, sharing.ask_of(job, None, notes)))
    return Decision(queued=True) + update(queue=QueuePlace(priority=priority))


def find_candidates(job: JobView, world: World, notes: Notes, gate: Gate) -> Candidates:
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


def within(grant: Grant, job: JobView, whole: Candidates, world: World) -> Candidates:
    if grant.bounds is None:
        return whole
    return Candidates(job, whole.checked.tolerating(grant.tolerations), world, grant.bounds)


def _queue_up(turn: Turn, world: World, notes: Notes) -> Decision:
    job, candidates, grant = turn.job, turn.candidates, turn.grant
    doubtful = job.reason("Waiting") in _DOUBTFUL
    enough = 0 if doubtful else grant.most_devices or (None if notes.starved else job.spec.devices.max)
    if notes.too_few and not notes.seconds_left("too few", RESYNC_SECONDS):
        notes.too_few = 0
    ask = None if job.status.next_cards else sharing.ask_of(job, grant.most_devices, notes)
    with world.cluster.lock:
        world.queue.enter(_ticket(job, grant.priority, candidates, enough, ask))
        world.cluster.reserve(job.key, None)
        standing, seen = world.queue.standing(job.key), world.cluster.reserved()
        plans = standing is not None and bool(standing.offer or doubtful or not candidates.counts_cards)
        patience = _patience_for(standing.coming if standing else 0, world, notes)
        plans &= not patience
        deferred = standing is None or (plans and not world.queue.take_turn(job.key))
    if standing is None or deferred:
        return Decision(queued=True) + (NOTHING if job.status.message else enter("Pending", "Waiting to be planned"))

    message = (
        f"The job needs {job.spec.devices.min} of the {candidates.total} GPUs that it can use, "
        f"and has {sum(standing.offer.values())} free for it. Older and higher-priority jobs go first"
    )
    if standing.coming:
        message = f"Running jobs are giving back {standing.coming} of the {candidates.total} GPUs that the job can use"
    if plans:
        try:
            return _start_or_remember(turn, standing.offer, seen, world, notes)
        except NotEnough as shortage:
            message = str(shortage) or message
            notes.starved |= shortage.planned
        if job.status.next_cards:  # some were lost meanwhile, so it queues as any other
            return Decision(queued=True, again_in=0) + update(next_cards=None)
        enough = None if notes.starved and not grant.most_devices else enough
        ask = sharing.ask_of(job, grant.most_devices, notes)
        world.queue.enter(_ticket(job, grant.priority, candidates, enough, ask))
        if notes.avoided:  # a node that gave trouble is better than none
            notes.avoided.clear()
            return Decision(queued=True, again_in=0)
    # A job that kept nothing while it was in doubt must now keep what it waits for.
    seconds = 0 if doubtful else world.settings.patience_seconds if plans else patience or RESYNC_SECONDS
    place = QueuePlace(priority=grant.priority)
    if candidates.counts_cards:
        place = QueuePlace(priority=grant.priority, place=standing.place, held_by=standing.held_by)
    return Wait("Queued", message, seconds).decision + Decision(queued=True) + update(queue=place, next_cards=None)


def _patience_for(coming: int, world: World, notes: Notes) -> float:
    """How much longer the job waits for cards that are being given back, before it tries with those that are free."""
    if not coming:
        notes.first_seen.pop("cards coming", None)
        return 0
    return notes.seconds_left("cards coming", 2 * world.settings.patience_seconds)


def _start_or_remember(turn: Turn, offer: Offer, seen: Seen, world: World, notes: Notes) -> Decision:
    try:
        return start(turn, offer, seen, world, notes)
    except (NotEnough, Wait):
        if offer:
            notes.too_few = sum(offer.values())
            notes.first_seen.pop("too few", None)
        raise


def _ticket(job: JobView, priority: int, candidates: Candidates, enough: int | None, ask: Ask | None) -> Ticket:
    return Ticket(job.key, priority, job.raw["metadata"]["creationTimestamp"], candidates.pools, enough, ask)


def _too_few(candidates: Candidates) -> str:
    reasons = Counter(entry.reason for entry in candidates.idle.gpus if entry.reason)
    why = "".join(f". Ruled out on {nodes} of its nodes: {reason}" for reason, nodes in reasons.most_common(3))
    advice = "" if candidates.idle.gpus else ". To try HetPipe without GPUs, set spec.devices.kind to cpu"
    least = candidates.spec.devices.min
    return f"spec.devices.min is {least}, and the cluster has {candidates.total} GPUs that the job can use{why}{advice}"
