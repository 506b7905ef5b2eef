"""Who has left the attempt, why, and what that says about their cards."""

from collections.abc import Mapping
from typing import NamedTuple

from hetpipe_core.elastic.decision import PolicyNote
from hetpipe_core.elastic.situation import Situation, Workers, describe_card
from hetpipe_core.elastic.state import CardTrouble, places_of, struck
from hetpipe_core.formats.attempt import COORDINATOR, Membership, Outcome, first_cause, server_name, stage_names
from hetpipe_core.formats.plan import Plan, ServerPlan

JOBS_OWN_FAULTS = ("UserCode", "NotFinite", "Refused", "OutOfMemory", "Storage")
"""Another process on another card would meet them too, so they end the attempt."""


class Survivors(NamedTuple):
    """The members of a plan that have not left, whether they train or are still starting."""

    workers: Workers
    servers: dict[int, ServerPlan]


def survivors(plan: Plan, membership: Membership, ended: Mapping[str, Outcome]) -> Survivors:
    gone = {name for departure in membership.departures for name in departure.processes}
    gone |= {name for name, outcome in ended.items() if outcome.reason != "Succeeded"}
    return Survivors(
        {n: worker for n, worker in plan.workers_by_number.items() if gone.isdisjoint(stage_names(n, worker))},
        {n: server for n, server in plan.servers_by_number.items() if server_name(n) not in gone},
    )


def own_fault(ended: Mapping[str, Outcome]) -> Outcome | None:
    """The first of the job's own faults, whether or not its process is still a member."""
    return first_cause(outcome for outcome in ended.values() if outcome.reason in JOBS_OWN_FAULTS)


def ends_attempt(plan: Plan, membership: Membership, ended: Mapping[str, Outcome]) -> bool:
    """Whether no roster can help: server 0 or the last worker is gone, or the job itself is at fault."""
    if COORDINATOR in ended or own_fault(ended):
        return True
    return not survivors(plan, membership, ended).workers


def after_losses(situation: Situation, troubles: list[CardTrouble]) -> tuple[list[CardTrouble], list[PolicyNote]]:
    """Each member that has left the plan counts once against the card that caused it, unless it was told to stop."""
    plan, now, times = situation.plan, situation.now, situation.times
    left = survivors(plan, situation.membership, situation.ended)
    members = [stage_names(n, worker) for n, worker in plan.workers_by_number.items() if n not in left.workers]
    members += [[server_name(n)] for n in plan.servers_by_number if n not in left.servers]
    places, stages, notes = places_of(plan), situation.stages, []
    for names in members:
        culprit, cause, message = _cause(situation, names)
        stage = stages.get(culprit)
        where = describe_card(stage) if stage else places[culprit].node
        reason = "SlowCard" if cause == "slow" else "WorkerLost" if stage else "ServerLost"
        notes.append(PolicyNote(reason, f"{culprit} ({where}) has left: {message}"))  # type: ignore[arg-type]
        if cause == "stopped":
            continue
        back_off = {"slow": times.slow_back_off, "unusable": times.back_off}.get(cause)
        troubles = struck(troubles, culprit, places[culprit], now, times, back_off)
        if seconds := troubles[-1].until - now:
            what = f"The {where}" if stage else f"The server on {where}"
            notes.append(PolicyNote("CardLeftOut", f"{what} is left out for {seconds:,.0f} s"))
    return troubles, notes


def _cause(situation: Situation, names: list[str]) -> tuple[str, str, str]:
    """The process at fault; `lost`, `unusable`, `slow` or `stopped`; and the reason in words."""
    departure = next((each for each in situation.membership.departures if names[0] in each.processes), None)
    culprit = departure.culprit if departure and departure.culprit in names else None
    if departure and departure.cause == "slow":
        return culprit or names[0], "slow", departure.message or "it held up the others"
    if departure and departure.cause != "lost":
        return culprit or names[0], "stopped", "it was told to stop"
    outcomes = [situation.ended[name] for name in names if name in situation.ended]
    first = first_cause(outcomes)
    if first and first.reason == "UnusableDevice":
        return first.process, "unusable", first.message
    if first and (first.reason == "Crashed" or first.culprit == first.process):  # the latter has stalled
        return first.process, "lost", first.message
    if departure and not any(each.process == culprit and each.reason == "Stopped" for each in outcomes):
        return culprit or names[0], "lost", departure.message or "it stopped answering"
    if first is None or first.reason == "Stopped":
        return culprit or (first.process if first else names[0]), "stopped", "it was told to stop"
    return first.culprit if first.culprit in names else first.process, "lost", first.message or "it stopped answering"
