"""Stores a change of members, and sends it to server 0.

Each revision is a ConfigMap of its own, which holds the attempt with that revision's plan and is what its joiners read.
It counts once the status names its digest. Only then is it sent, and only then do pods follow it.
"""

from collections.abc import Iterable

from hetpipe_core.api.status import Holding, Leaver
from hetpipe_core.elastic import PolicyDecision, PolicyNote, PolicyState
from hetpipe_core.formats.attempt import COORDINATOR
from hetpipe_core.formats.roster import ROSTER_PATH, Roster
from hetpipe_core.kube_api import Api
from hetpipe_operator.attempts.pod_client import post
from hetpipe_operator.builders.orders import Orders, digest, processes, template
from hetpipe_operator.builders.pods import Process, holding, orders_config_map, orders_name, summed
from hetpipe_operator.builders.resources import NO_LIMITS
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import commitment, preflight
from hetpipe_operator.settings import Settings

_GOOD_NEWS = ("Growing", "Shrinking", "Replanning")


def send(job: JobView, seen: Observation, settings: Settings) -> Decision:
    roster = job.roster
    if seen.membership is None or seen.membership.revision >= roster.revision:
        return NOTHING
    document = Roster(revision=roster.revision, plan=seen.orders.plan, lost=roster.lost, seen=roster.seen)
    taken = post(seen.pods[COORDINATOR].address, ROSTER_PATH, document.model_dump_json(), seen.orders.token, seconds=5)
    return again(settings.poll_seconds / 4 if taken else settings.poll_seconds)


def revise(job: JobView, seen: Observation, decided: PolicyDecision, api: Api, notes: Notes) -> Decision:
    """Makes the policy's roster the attempt's."""
    new, old, membership = decided.roster, job.roster, seen.membership
    assert new is not None and membership is not None
    orders = seen.orders.model_copy(update={"plan": new.plan})
    before, after = ({process.name: process for process in processes(each)} for each in (seen.orders, orders))
    joiners = [name for name in after if name not in before]
    departed = {name for departure in membership.departures for name in departure.processes} | set(new.lost)
    loses_a_member = not departed.isdisjoint(before)
    gone = [process for name, process in before.items() if name not in after]
    leavers = [*old.leaving, *as_leavers(job, seen, seen.orders, gone, api, retired=not loses_a_member)]

    text = orders.model_dump_json()
    name = orders_name(job.owner, job.attempt.number, True, new.revision)
    api.delete(job.at("configmaps", name))  # left by an operator that died before it could write the status
    api.create(job.at("configmaps"), orders_config_map(job.owner, job.attempt.number, True, text, new.revision))
    notes.orders = (digest(text), orders)

    unheard = old.lost if membership.revision < old.revision else []
    decision = job.with_roster(
        revision=new.revision,
        seen=new.seen,
        lost=sorted({*unheard, *new.lost}),
        stored=[*old.stored, old.revision],
        unlaunched=[*(name for name in old.unlaunched if name not in before or name in after), *joiners],
        joining=[*(name for name in old.joining if name in after), *joiners],
        leaving=leavers,
        policy=decided.state.to_json(),
    )
    held = holdings(job, seen, [orders, seen.probing], leavers, api)
    decision += Decision(attempt={"digest": digest(text), "holdings": held}) + commitment.describe(new.plan, name)
    return decision + tell(decided.notes) + again(0)


def policy_state(job: JobView) -> PolicyState:
    return PolicyState.model_validate(job.roster.policy)


def tell(notes: Iterable[PolicyNote]) -> Decision:
    return sum((announce(reason, message, reason not in _GOOD_NEWS) for reason, message in notes), NOTHING)


def as_leavers(
    job: JobView, seen: Observation, orders: Orders, gone: list[Process], api: Api, retired: bool = False
) -> list[Leaver]:
    held = _holdings_of(job, seen, orders, gone, api)
    return [
        Leaver(process=process.name, since=job.now, holding=one, retired=retired or process.role == "server")
        for process, one in zip(gone, held, strict=True)
    ]


def holdings(
    job: JobView, seen: Observation, orders: Iterable[Orders | None], leavers: list[Leaver], api: Api
) -> list[Holding]:
    """What is set aside for the processes of these orders, and for the leavers."""
    members = [one for each in orders if each for one in _holdings_of(job, seen, each, processes(each), api)]
    return summed([*members, *(leaver.holding for leaver in leavers)])


def _holdings_of(job: JobView, seen: Observation, orders: Orders, some: list[Process], api: Api) -> list[Holding]:
    """A pod keeps the requests that it was made with, whatever later plans say."""
    unmade = any(process.name not in seen.pods for process in some)
    limits = preflight.read_limits(job, api) if unmade else NO_LIMITS
    found = []
    for process in some:
        pod = seen.pods.get(process.name)
        made = pod.raw if pod else template(job.owner, job.attempt.number, orders, process, limits)
        found.append(holding(process, made))
    return found
