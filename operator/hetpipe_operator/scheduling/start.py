"""Starts a job whose turn has come: it profiles what is unmeasured, or else plans and trains."""

import secrets
from typing import NamedTuple

from hetpipe_core.api.added_fields import split_fields
from hetpipe_core.api.status import RosterStatus
from hetpipe_core.elastic import begin_attempt, usable
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import FIRST_RULE, Plan, keep_rule
from hetpipe_core.formats.probing import Probe, Probing
from hetpipe_core.formats.profile import Division
from hetpipe_core.gpus import Host, Inventory, Pod
from hetpipe_core.planner import NoPlanError
from hetpipe_operator.builders.probing import PROFILE_CPU_MILLIS, PROFILE_RAM_MIB
from hetpipe_operator.builders.training import make_attempt
from hetpipe_operator.job.decision import NOTHING, Decision, Wait
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling import images, links
from hetpipe_operator.profiling.coverage import Survey, Surveyor
from hetpipe_operator.profiling.fingerprint import code_fingerprint
from hetpipe_operator.scheduling import commitment, quota, room
from hetpipe_operator.scheduling.candidates import Candidates, leave_out
from hetpipe_operator.scheduling.gate import Gate, Grant
from hetpipe_operator.scheduling.planning import Planner, earlier_policy, merge_rule
from hetpipe_operator.scheduling.tickets import Offer
from hetpipe_operator.scheduling.world import World

_ONCE_MORE = Decision(queued=True, again_in=0)
_PROFILE_RAM_GROWTH = 4
_DIVISIONS: tuple[Division, ...] = ("blocks", "operators")
"""In the order in which they are tried. Blocks run as written, so operators are only for a model that needs them."""


class Turn(NamedTuple):
    """A job that has passed the gate."""

    job: JobView
    whole: Candidates
    """All that it could ever use."""
    candidates: Candidates
    """What its grant lets it use."""
    grant: Grant
    gate: Gate


class NotEnough(Exception):
    """The offer does not suffice, but a later one may. It is `planned` if the job's profile was at hand."""

    def __init__(self, message: str = "", planned: bool = True) -> None:
        super().__init__(message)
        self.planned = planned


class _NeedsFinerCuts(Exception):
    pass


def start(turn: Turn, offer: Offer, seen: commitment.Seen, world: World, notes: Notes) -> Decision:
    job, candidates = turn.job, turn.candidates
    allowance = quota.allowance(job, candidates, world.api, world.cluster, world.settings)
    used = room.in_use(job.key, offer, world)
    offer = turn.grant.trim(_without_avoided(offer, notes, candidates.spec.devices.min))
    code = code_fingerprint(job, candidates.checked.spec, world.api, world.settings.retry_seconds)
    roomy = roomy_hosts(candidates, used)
    speeds = links.load(job, world.cache, world.cluster.nodes())

    for division in _DIVISIONS:
        survey = survey_of(Surveyor(job, candidates.spec, code, division, world.cache), candidates, roomy, offer, notes)
        if survey.mixed and division == "blocks":
            continue
        if (found := leave_out(job, survey.left_out)) != NOTHING:
            return found + _ONCE_MORE
        if _drop_or_refuse_old_images(job, survey, world):
            return _ONCE_MORE
        if survey.probes:
            probing = probing_of(turn, survey, offer, allowance.left, roomy, speeds)
            return commitment.commit(job, probing, [], turn.grant.workload_uid, seen, world, notes)
        if survey.profile is None:
            raise NotEnough(planned=False) if candidates.counts_cards and not offer else _no_room(world)
        planner = Planner(job, survey, links.for_planner(speeds), allowance.ceiling, notes)
        try:
            plan = _plan(turn, planner, survey, offer, used, allowance, world)
        except _NeedsFinerCuts:
            continue
        turn.gate.require_room(job, turn.whole, plan)
        number = commitment.next_number(job, training=True)
        roster = _first_roster(turn, plan, code) if images.take_rosters(survey.formats.values()) else None
        attempt = make_attempt(job.owner, number, candidates.checked.spec, plan, secrets.token_hex(16), bool(roster))
        cached = list(survey.cached.values())
        return commitment.commit(job, attempt, cached, turn.grant.workload_uid, seen, world, notes, roster)
    raise AssertionError("operators is the finest division")


def _first_roster(turn: Turn, plan: Plan, code: str) -> RosterStatus:
    policy = begin_attempt(plan, turn.job.now.timestamp(), earlier_policy(turn.job.status))
    priority = turn.candidates.checked.priority
    return RosterStatus(priority=priority, first_devices=len(plan.stages), code=code, policy=policy.to_json())


def _plan(
    turn: Turn,
    planner: Planner,
    survey: Survey,
    offer: Offer,
    used: list[Pod],
    allowance: quota.Allowance,
    world: World,
) -> Plan:
    candidates, message = turn.candidates, ""
    if len({resource for _, resource in offer}) > 1:  # otherwise the ceiling suffices, and the planner chooses
        offer = quota.trim(offer, allowance.left)
    if not candidates.counts_cards or sum(offer.values()) >= candidates.spec.devices.min:
        for inventory in _sound_cards_first(turn.job, candidates.inventory(used, survey.findings, offer)):
            try:
                return planner.plan(candidates, inventory, turn.grant.most_devices)
            except NoPlanError as error:
                message = f"Waiting for more or larger devices: {error}"
    if never := planner.why_never(turn.whole):
        if never.finer_cuts_may_help and survey.division == "blocks":
            raise _NeedsFinerCuts
        if allowance.ceiling is not None:
            message = f"The job does not fit the {allowance.ceiling} GPUs that the namespace's quota leaves: {never}"
            raise Wait("QuotaExceeded", message, world.settings.patience_seconds)
        raise Wait("CannotFit", f"The job would not fit this cluster even if it were idle: {never}")
    if turn.grant.most_devices and survey.complete and not _fits_grant(turn, planner, survey):
        turn.gate.require_room(turn.job, turn.whole, planner.smallest(turn.whole, turn.grant.most_devices))
    raise NotEnough(message)


def _sound_cards_first(job: JobView, inventory: Inventory) -> list[Inventory]:
    """A card that has failed or been slow is better than none."""
    learned = earlier_policy(job.status)
    sound = usable(inventory, learned, job.now.timestamp()) if learned else inventory
    return [inventory] if sound == inventory or job.status.next_cards else [sound, inventory]


def _fits_grant(turn: Turn, planner: Planner, survey: Survey) -> bool:
    """Whether the job would fit what it was granted, were all of that free."""
    candidates = turn.candidates
    granted = turn.grant.trim(candidates.capacity)
    try:
        planner.plan(candidates, candidates.inventory([], survey.findings, granted), turn.grant.most_devices)
    except NoPlanError:
        return False
    return True


def _drop_or_refuse_old_images(job: JobView, survey: Survey, world: World) -> bool:
    """Whether the job must be surveyed again, since the tag of an image that seems too old may have moved."""
    rule = merge_rule(job.status)
    is_later = rule is not None and (rule.merge == "isotropic" or rule.compression != FIRST_RULE.compression)
    spec = keep_rule(job.spec, rule) if is_later else job.spec
    mixed = images.why_mixed(survey.formats)
    for image, formats in survey.formats.items():
        if why := images.why_too_old(spec, image, formats) or mixed:
            stale = [cached.name for cached in survey.cached.values() if mixed or cached.image == image]
            for name in stale:
                world.cache.drop(name)
            if stale:
                return True
            if job.status.plan:  # an edit brought this about, and another can undo it
                raise Wait("ImageTooOld", f"The job cannot go on: {why}")
            raise HetPipeError(why)
    return False


def roomy_hosts(candidates: Candidates, used: list[Pod]) -> list[Host]:
    """Those with room for a profile pod."""
    return [host for host in candidates.inventory(used).hosts if _can_profile(host)]


def _can_profile(host: Host) -> bool:
    has_room = host.pods > 0 and host.cpu_millis >= PROFILE_CPU_MILLIS and host.ram_mib >= PROFILE_RAM_MIB
    return host.takes_stages and has_room


def survey_of(surveyor: Surveyor, candidates: Candidates, roomy: list[Host], offer: Offer, notes: Notes) -> Survey:
    if candidates.spec.devices.kind == "gpu":
        names = {host.node for host in roomy}
        return surveyor.of_gpus(candidates.cards, {pool: count for pool, count in offer.items() if pool[0] in names})
    best = max(roomy, key=lambda host: (host.node not in notes.avoided, host.ram_mib), default=None)
    return surveyor.of_cpu(best.node if best and (offer or not candidates.counts_cards) else None)


def probing_of(
    turn: Turn, survey: Survey, offer: Offer, allowed: dict[str, int], roomy: list[Host], speeds: links.Speeds
) -> Probing:
    """What the quota does not cover now is measured in a later round."""
    job, candidates = turn.job, turn.candidates
    probes: dict[str, Probe] = {}
    left, free_ram = dict(allowed), {host.node: host.ram_mib for host in roomy}
    for probe in survey.probes.values():
        if probe.resource in left:
            if probe.cards > left[probe.resource] and (probes or not left[probe.resource]):
                continue
            left[probe.resource] -= probe.cards
        if job.status.out_of_ram:
            wanted = min(PROFILE_RAM_MIB * _PROFILE_RAM_GROWTH**job.status.out_of_ram, free_ram[probe.node] // 2)
            probe = probe.model_copy(update={"ram_mib": max(wanted, PROFILE_RAM_MIB)})
        probes[f"profile-{len(probes)}"] = probe
    nodes = sorted({node for node, _ in offer})
    if not candidates.counts_cards:
        nodes = [host.node for host in candidates.idle.hosts if host.takes_stages][: turn.grant.most_devices]
    spec, added_fields = split_fields(candidates.checked.spec)
    return Probing(
        token=secrets.token_hex(16),
        spec=spec,
        probes=probes,
        link_nodes={f"link-{index}": node for index, node in enumerate(links.unmeasured(job, speeds, nodes))},
        division=survey.division,
        added_fields=added_fields or None,
    )


def _without_avoided(offer: Offer, notes: Notes, least: int) -> Offer:
    rest = {pool: count for pool, count in offer.items() if pool[0] not in notes.avoided}
    return rest if sum(rest.values()) >= least else offer


def _no_room(world: World) -> Wait:
    message = f"No node that the job may use has {PROFILE_CPU_MILLIS}m CPU and {PROFILE_RAM_MIB} MiB free to profile it"
    return Wait("NoRoom", message, world.settings.retry_seconds)
