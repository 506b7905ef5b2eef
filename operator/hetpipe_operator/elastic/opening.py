"""What a running job could add to what it has: its place in the queue, and the free cards that it may take."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from hetpipe_core.formats.plan import Plan
from hetpipe_operator.elastic import joiners, leavers
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import admission, quota
from hetpipe_operator.scheduling.gate import Gate, Grant
from hetpipe_operator.scheduling.start import Turn
from hetpipe_operator.scheduling.tickets import Ask, Offer, Ticket
from hetpipe_operator.scheduling.usage import Pool
from hetpipe_operator.scheduling.world import World


class Opening(NamedTuple):
    """A running job's turn in the queue."""

    turn: Turn
    most: int | None
    """The most devices that it may have."""
    offer: Offer
    """What the queue offers it."""


def cards_of(plan: Plan) -> Counter[Pool]:
    return Counter((stage.node, stage.resource) for stage in plan.stages if stage.resource)


def has_room(job: JobView, plan: Plan) -> bool:
    most = _most_devices(job, None)
    return most is None or len(plan.stages) < most


def queue_up(job: JobView, plan: Plan, world: World, notes: Notes, gate: Gate) -> Opening | None:
    """A job below `devices.min` waits as any other. Above that it stands behind all that wait. May raise `Wait`."""
    whole = admission.find_candidates(job, world, notes, gate)
    if (grant := gate.running_grant(job, whole)) is None:
        return None
    candidates = admission.within(grant, job, whole, world)
    held, least, most = len(plan.stages), job.spec.devices.min, _most_devices(job, grant)
    room = None if most is None else max(0, most - held)
    ticket = Ticket(
        job.key,
        grant.priority,
        job.raw["metadata"]["creationTimestamp"],
        candidates.pools,
        room,
        ask=Ask(least, least, held) if held < least else None,
        trains_on=0 if held < least else held,
        declined=notes.declined if held >= least else None,
        loan=job.status.loan,
    )
    with world.cluster.lock:
        world.queue.enter(ticket)
        standing = world.queue.standing(job.key)
    has_use_for_cards = room != 0 or bool(job.roster.slow)
    offer = standing.offer if standing and has_use_for_cards else {}
    return Opening(Turn(job, whole, candidates, grant, gate), most, offer)


def barred_nodes(job: JobView, world: World, notes: Notes) -> set[str]:
    """Those where a pod lately did not start, or where one does not go away."""
    if notes.avoided and not notes.seconds_left(joiners.AVOIDED_SINCE, 10 * world.settings.patience_seconds):
        notes.avoided.clear()
    overdue = (leaver for leaver in job.roster.leaving if leavers.is_overdue(job, leaver, world.settings))
    return notes.avoided | {leaver.holding.node for leaver in overdue}


def allowed(opening: Opening, own: Counter[Pool], barred: set[str], world: World) -> Offer:
    """The part of the offer that the job's grant and its namespace's quota cover."""
    job, grant = opening.turn.job, opening.turn.grant
    offer = {pool: count for pool, count in opening.offer.items() if pool[0] not in barred}
    unused = tuple((pools, max(0, count - sum(own[pool] for pool in pools))) for pools, count in grant.shares)
    offer = replace(grant, shares=unused).trim(offer)
    return quota.trim(offer, quota.devices_left(job, world.api, world.cluster)) if offer else {}


def _most_devices(job: JobView, grant: Grant | None) -> int | None:
    """CPUs have no queue, so a job on them only returns to its first size."""
    on_cpus = job.roster.first_devices if job.spec.devices.kind == "cpu" else None
    granted = grant.most_devices if grant else None
    return min(filter(None, (job.spec.devices.max, on_cpus, granted)), default=None)
