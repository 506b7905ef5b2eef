"""Asks the policy whether a running job should grow, give cards back, replace a worker or restart."""

import logging
import math
import time
from collections import Counter

from hetpipe_core.api.status import Holding, Loan
from hetpipe_core.elastic import CardId, PolicyDecision, Situation, decide, least_devices
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import process_names
from hetpipe_core.formats.plan import keep_rule
from hetpipe_core.gpus import Inventory, Pod
from hetpipe_core.kube_api import TRANSIENT, ApiError
from hetpipe_operator.builders.pods import summed
from hetpipe_operator.elastic import leavers, opening, probes, rosters
from hetpipe_operator.elastic.losses import policy_times
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.elastic.opening import Opening, cards_of
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import NOTHING, Decision, Wait, again, announce, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.kube.lease import NotLeader
from hetpipe_operator.profiling import images, links
from hetpipe_operator.profiling.coverage import Survey, Surveyor
from hetpipe_operator.profiling.fingerprint import code_fingerprint
from hetpipe_operator.scheduling import planning, room, start
from hetpipe_operator.scheduling.candidates import leave_out
from hetpipe_operator.scheduling.gate import Gate
from hetpipe_operator.scheduling.holders import Reservation
from hetpipe_operator.scheduling.sharing import Demand, Lender, borrower_id
from hetpipe_operator.scheduling.tickets import Offer
from hetpipe_operator.scheduling.usage import devices_in
from hetpipe_operator.scheduling.world import World

log = logging.getLogger(__name__)


def resize(job: JobView, seen: Observation, world: World, notes: Notes, gate: Gate) -> Decision:
    """A sound job that is as large as it may be, and that nobody asks for cards, costs no request."""
    plan, membership, demand = seen.orders.plan, seen.membership, world.queue.demand(job.key)
    slowdowns = sorted(membership.slowdowns) if membership else []
    state = rosters.policy_state(job)
    has_slow_cards = bool(slowdowns or state.slow_since)
    if not (opening.has_room(job, plan) or demand or has_slow_cards or state.lacks_servers(plan)):
        return NOTHING
    try:
        turn = opening.queue_up(job, plan, world, notes, gate)
    except Wait:  # its pods would be refused now, but it can still give whole workers back
        turn = None
    stays = Decision(queued=turn is not None)
    if membership is None or _is_unsettled(job, demand, world):
        return stays + again(world.settings.poll_seconds)

    offer, barred = (turn.offer if turn and not demand else {}), opening.barred_nodes(job, world, notes)
    facts = (offer, barred, demand, slowdowns, job.roster.revision, job.roster.joining, job.status.left_out)
    if notes.considered and notes.considered[0] == facts and (left := notes.considered[1] - time.monotonic()) > 0:
        return stays + again(left)
    if not (offer or demand or has_slow_cards or job.roster.revision):
        return stays
    if offer and not world.queue.take_turn(job.key):
        return stays
    turn = turn and turn._replace(offer=offer)
    decision, has_failed = _consider_guarded(job, seen, turn, barred, demand, world, notes)
    is_settled = rosters.policy_state(job.after(decision)).changed_at is None
    is_answered = has_failed or (decision.again_in > 0 and is_settled)
    decision += again(policy_times(world.settings).review)  # the facts have neither quotas nor the nodes' room
    notes.considered = (facts, time.monotonic() + decision.again_in) if decision.again_in else None
    declined, notes.declined = notes.declined, offer if is_answered else None
    return stays + decision + again(0 if offer and declined != notes.declined else math.inf)


def _is_unsettled(job: JobView, demand: Demand | None, world: World) -> bool:
    """Whether a change is not stored yet, or cards are about to come free that the next plan should have."""
    if job.stored.attempt is None or job.roster != job.stored.attempt.roster or job.roster.probing:
        return True
    return not demand and any(not leavers.is_overdue(job, leaver, world.settings) for leaver in job.roster.leaving)


def _consider_guarded(
    job: JobView,
    seen: Observation,
    turn: Opening | None,
    barred: set[str],
    demand: Demand | None,
    world: World,
    notes: Notes,
) -> tuple[Decision, bool]:
    """Also returns whether it failed. That may not end a job that trains, or keep the other steps from being stored."""
    try:
        if demand:
            return _give_back(job, seen, turn, demand, world, notes), False
        if turn:
            return _improve(job, seen, turn, barred, world, notes), False
        return again(world.settings.patience_seconds), False
    except Exception as error:
        is_refusal = isinstance(error, ApiError) and error.refusal
        if isinstance(error, (NotLeader, *TRANSIENT)) and not is_refusal:
            raise
        if not isinstance(error, HetPipeError | Wait | ApiError):
            log.exception("%s/%s: cannot plan a change of members", *job.key)
        if demand:
            notes.withheld = (demand.asker, len(seen.orders.plan.stages))
        message = f"The job keeps its present workers: {error}"
        return announce("CannotGrow", message, warning=True) + again(10 * world.settings.patience_seconds), True


def _improve(job: JobView, seen: Observation, turn: Opening, barred: set[str], world: World, notes: Notes) -> Decision:
    offer = opening.allowed(turn, cards_of(seen.orders.plan), barred, world)
    survey, offer = _survey(job, seen, turn, offer, world, notes)
    if (found := leave_out(job, survey.left_out)) != NOTHING:
        return found + again(0)
    if survey.probes:
        if any(leaver.process.startswith("profile") for leaver in job.roster.leaving):
            return again(world.settings.poll_seconds)
        roomy = start.roomy_hosts(turn.turn.candidates, world.cluster.used())
        probing = start.probing_of(turn.turn, survey, {}, {}, roomy, {})
        return _reserved(job, probes.begin(job, seen, probing, world, notes), world)
    situation = _situation(job, seen, turn, survey, offer, barred, turn.most, None, world)
    decided = decide(situation, rosters.policy_state(job))
    decision = _follow(job, seen, turn, situation, decided, world, notes)
    if "holdings" not in decision.attempt:
        return decision
    notes.withheld = None
    return decision + update(loan=None)


def _give_back(
    job: JobView, seen: Observation, turn: Opening | None, demand: Demand, world: World, notes: Notes
) -> Decision:
    """If the job cannot go down to what is asked, it says so, and is asked for less."""
    held = len(seen.orders.plan.stages)
    target, wanted = held - demand.devices, {CardId(*pool) for pool in demand.pools}
    try:
        survey = _survey(job, seen, turn, {}, world, notes)[0] if turn else None
    except (HetPipeError, Wait):
        survey = None
    situation = _situation(job, seen, turn, survey, {}, set(), target, wanted, world)
    least = least_devices(situation)
    decided = decide(situation, rosters.policy_state(job).model_copy(update={"reviewed": ""}))
    smaller = decided.roster.plan if decided.roster else decided.plan
    if smaller is None or (demand.exact and len(smaller.stages) < target):
        notes.withheld = (demand.asker, max(least, target + 1))
        return again(0)
    loan = Loan(borrower=borrower_id(demand.asker), devices=held - len(smaller.stages))
    asker = f"the job {demand.asker[1]}" if demand.asker[0] == job.key[0] else "a job of another namespace"
    decided = decided._replace(notes=[note for note in decided.notes if note.reason != "Shrinking"])
    event = announce("Shrinking", f"Giving {loan.devices} of {held} GPUs back, for {asker}")
    return event + update(loan=loan) + _follow(job, seen, turn, situation, decided, world, notes)


def _survey(
    job: JobView, seen: Observation, turn: Opening, offer: Offer, world: World, notes: Notes
) -> tuple[Survey, Offer]:
    """Also returns the offered cards that have room for a pod. It refuses what would not train the same model."""
    candidates, plan = turn.turn.candidates, seen.orders.plan
    code = code_fingerprint(job, candidates.checked.spec, world.api, world.settings.retry_seconds)
    if code != job.roster.code:
        raise HetPipeError("a ConfigMap that its pods mount has changed, so new workers might run other code")
    roomy = start.roomy_hosts(candidates, world.cluster.used())
    offer = {pool: count for pool, count in offer.items() if any(host.node == pool[0] for host in roomy)}
    surveyor = Surveyor(job, candidates.spec, code, plan.division, world.cache)
    survey = start.survey_of(surveyor, candidates, roomy, offer, notes)
    layers = (survey.profile.division, len(survey.profile.layers)) if survey.profile else None
    if survey.mixed or layers not in (None, (plan.division, plan.layer_count)):
        raise HetPipeError("the model's profiles divide it into other layers than its plan has")
    for image, formats in survey.formats.items():
        if images.why_too_old(job.spec, image, formats) or not images.take_rosters([formats]):
            raise HetPipeError(f"the HetPipe in the image {image} is too old to join it")
    if why := images.why_mixed(survey.formats):
        raise HetPipeError(why)
    return survey, offer


def _situation(
    job: JobView,
    seen: Observation,
    turn: Opening | None,
    survey: Survey | None,
    offer: Offer,
    barred: set[str],
    target: int | None,
    wanted: set[CardId] | None,
    world: World,
) -> Situation:
    plan, now, times = seen.orders.plan, job.now.timestamp(), policy_times(world.settings)
    assert seen.membership is not None
    if turn is None or survey is None:
        nothing = Inventory(gpus=[], hosts=[])
        return Situation(job.spec, plan, seen.membership, nothing, None, now, target=target, wanted=wanted, times=times)
    candidates = turn.turn.candidates
    used = [*room.in_use(job.key, offer, world), *_own_share(job)]
    inventory = candidates.inventory(used, survey.findings, Counter(offer) + cards_of(plan))
    closed = {"takes_stages": False, "takes_servers": False}
    own_nodes = {stage.node for stage in plan.stages}
    hosts = [h.model_copy(update=closed) if h.node in barred - own_nodes else h for h in inventory.hosts]
    return Situation(
        keep_rule(candidates.spec, plan.sync.rule),
        plan,
        seen.membership,
        planning.with_less_ram(Inventory(gpus=inventory.gpus, hosts=hosts), job.status),
        survey.profile,
        now,
        target=target,
        wanted=wanted,
        seconds_left=job.status.seconds_left,
        may_restart=job.spec.output is not None,
        links=links.for_planner(links.load(job, world.cache, world.cluster.nodes())),
        extra_headroom=planning.extra_headroom(job.status),
        coordinator_nodes={plan.servers[0].node} if job.spec.output and job.spec.output.claim_name else None,
        plan_version=images.plan_version(survey.formats.values()),
        times=times,
    )


def _own_share(job: JobView) -> list[Pod]:
    """Pods of negative size, which make what the job's members hold count as free."""
    returned = [Pod(one.node, {name: -n for name, n in one.requests.items()}) for one in job.attempt.holdings]
    return returned + [Pod(leaver.holding.node, leaver.holding.requests) for leaver in job.roster.leaving]


def _follow(
    job: JobView,
    seen: Observation,
    turn: Opening | None,
    situation: Situation,
    decided: PolicyDecision,
    world: World,
    notes: Notes,
) -> Decision:
    if decided.action == "restart":
        return _reserved(job, _restart(job, decided), world)
    if decided.roster is None:
        return job.with_roster(policy=decided.state.to_json()) + again(decided.again or math.inf)
    if turn is not None:
        whole, started = turn.turn.whole, process_names(seen.orders.plan)
        growth = planning.ram_growth(job.status)
        plan = room.fit_requests(decided.roster.plan, whole.idle, situation.inventory, growth, started)
        if not turn.turn.gate.covers(job, whole, plan):
            raise HetPipeError("more would need more CPU, RAM or servers than Kueue has admitted")
        decided = decided._replace(roster=decided.roster.model_copy(update={"plan": plan}))
    return _reserved(job, rosters.revise(job, seen, decided, world.api, notes), world, reused=True)


def _restart(job: JobView, decided: PolicyDecision) -> Decision:
    """The new plan's cards stay the job's until it has been planned on them."""
    assert decided.plan is not None
    cards = cards_of(decided.plan)

    def as_holdings(devices: Counter[tuple[str, str]]) -> list[Holding]:
        return summed(Holding(node=node, requests={resource: count}) for (node, resource), count in devices.items())

    holdings = summed([*job.attempt.holdings, *as_holdings(cards - devices_in(job.attempt.holdings))])
    decision = job.with_roster(policy=decided.state.to_json()) + Decision(attempt={"holdings": holdings})
    decision += update(next_cards=as_holdings(cards) or None) + rosters.tell(decided.notes)
    return decision + enter("Restarting", "The pods are saving a checkpoint and stopping") + endings.stop(job)


def _reserved(job: JobView, decision: Decision, world: World, reused: bool = False) -> Decision:
    """Sets aside what the decision needs. If another job was quicker, it is dropped and made again.

    With `reused`, joiners may have been planned onto the cards of this change's leavers.
    """
    after = job.after(decision)
    more = devices_in(after.attempt.holdings) - devices_in(job.attempt.holdings)
    if reused:
        more -= devices_in(leaver.holding for leaver in after.roster.leaving if leaver not in job.roster.leaving)
    with world.cluster.lock:
        standing = world.queue.standing(job.key) if more else None
        if not more <= Counter(standing.offer if standing else {}):
            return again(world.settings.poll_seconds / 10)
        world.cluster.reserve(job.key, Reservation.of(job.raw, after.attempt))
        world.queue.lend(job.key, Lender.of(after, None))
    return decision
