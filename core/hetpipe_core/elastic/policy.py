"""The next step for an elastic attempt: keep its members, change them, restart it, or wait for cards.

A loss and a lower target are answered at once. Anything else is an opportunity, and is taken only when it has lasted,
when it gains clearly, and, but for growth, when no member is still starting. That keeps the job from flapping.
"""

import hashlib
from collections.abc import Iterator

from hetpipe_core.elastic.decision import PolicyDecision, PolicyNote
from hetpipe_core.elastic.devices import DeviceStock, OfferedDevice
from hetpipe_core.elastic.losses import Survivors, after_losses, ends_attempt, survivors
from hetpipe_core.elastic.revision import RevisedPlan, plan_afresh, revise
from hetpipe_core.elastic.shrinking import cheapest_workers, remainder
from hetpipe_core.elastic.situation import CardId, Situation, card_of, describe_card
from hetpipe_core.elastic.state import (
    FREE_STRIKES,
    PolicyState,
    aged,
    assigned,
    places_of,
    products_of,
    released,
    struck,
)
from hetpipe_core.formats.attempt import process_names, stage_names
from hetpipe_core.formats.roster import Roster

GAIN_TO_REPLACE = 1.05
GAIN_TO_RESTART = 1.25
RESTART_SECONDS = 60
"""What a restart is taken to cost."""
_MOST_REPLACEMENTS_TRIED = 4


def decide(situation: Situation, state: PolicyState) -> PolicyDecision:
    """It asks the planner only when something has changed, so it may be called often."""
    plan, now = situation.plan, situation.now
    if ends_attempt(plan, situation.membership, situation.ended):
        return PolicyDecision("keep", state)
    slow = situation.membership.slowdowns.keys() & situation.stages.keys()
    slow_since = {name: state.slow_since.get(name, now) for name in sorted(slow)}
    state = state.model_copy(update={"troubles": aged(state.troubles, now, situation.times), "slow_since": slow_since})
    staying = survivors(plan, situation.membership, situation.ended)
    if (len(staying.workers), len(staying.servers)) != (len(plan.workers), len(plan.servers)):
        decision = _repair(situation, state, staying)
    else:
        decision = _review_if_due(situation, state, staying)
    if decision.action == "restart":
        return decision
    devices = len((decision.roster.plan if decision.roster else plan).stages)
    action = "wait" if devices < situation.spec.devices.min else decision.action
    return decision._replace(action=action, again=_again(situation, decision))


def _repair(situation: Situation, state: PolicyState, staying: Survivors) -> PolicyDecision:
    """Drops those who have left, and puts their cards to work again."""
    troubles, notes = after_losses(situation, state.troubles)
    rest = remainder(situation.plan, *staying)
    state = state.model_copy(update={"troubles": released(troubles, process_names(rest))})
    found = None
    if situation.profile:
        stock = DeviceStock(situation, state.troubles, staying.workers)
        found = revise(situation, state, stock, staying, stock.freed(_stage_names(staying)))
    return _change(situation, state, found or RevisedPlan(rest, set()), notes)


def _review_if_due(situation: Situation, state: PolicyState, staying: Survivors) -> PolicyDecision:
    now, times, devices = situation.now, situation.times, len(situation.plan.stages)
    excess = max(0, devices - (situation.most_devices or devices))
    if situation.profile is None:
        return (excess and _shrink(situation, state, staying, excess)) or PolicyDecision("keep", state)
    circumstances = _circumstances(situation, state)
    is_stale = _may_have_room(situation, state) and now >= state.reviewed_at + times.review
    if circumstances == state.reviewed and not is_stale:
        return PolicyDecision("keep", state.model_copy(update={"changed_at": None}))
    changed_at = now if state.changed_at is None else state.changed_at
    if not excess and now < changed_at + times.settle:
        return PolicyDecision("keep", state.model_copy(update={"changed_at": changed_at}))
    review = {"reviewed": circumstances, "reviewed_room": _digest(situation.inventory.hosts), "reviewed_at": now}
    state = state.model_copy(update={**review, "changed_at": None})
    found = _shrink(situation, state, staying, excess) if excess else _improve(situation, state, staying)
    return found or PolicyDecision("keep", state)


def _shrink(situation: Situation, state: PolicyState, staying: Survivors, excess: int) -> PolicyDecision | None:
    """Gives up the workers that cost least. If too little would be left of the job, it needs another plan."""
    membership, wanted = situation.membership, situation.wanted
    stock = DeviceStock(situation, state.troubles, staying.workers) if situation.profile else None
    notes = [PolicyNote("Shrinking", f"Giving back {excess} of {len(situation.plan.stages)} devices")]

    def counts(card: CardId) -> bool:
        return wanted is None or card in wanted

    def others(devices: list[OfferedDevice]) -> list[OfferedDevice]:
        """Without the slowest of the wanted ones."""
        ranked = sorted(devices, key=lambda device: (not counts(device.id), device.model.speed(1)))
        return ranked[excess:]

    leaving = cheapest_workers(
        staying.workers, excess, lambda stage: counts(card_of(stage)), membership.batch_sizes, membership.slowdowns
    )
    if leaving is not None:
        kept = _without(staying, leaving)
        found = None
        if stock:
            names = set(_stage_names(kept))
            freed = [device for name, device in stock.held.items() if name not in names]
            found = revise(situation, state, stock, kept, others(freed))
        found = found or RevisedPlan(remainder(situation.plan, *kept), set())
        if len(found.plan.stages) >= situation.spec.devices.min:
            return _change(situation, state, found, notes)
    if stock is None or not situation.may_restart or sum(counts(device.id) for device in stock.held.values()) < excess:
        return None
    held = list(stock.held.values())
    fresh = plan_afresh(stock, held if wanted is None else others(held), situation.most_devices)
    return PolicyDecision("restart", state, plan=fresh, notes=notes) if fresh else None


def _improve(situation: Situation, state: PolicyState, staying: Survivors) -> PolicyDecision | None:
    """In order of what they cost: new workers, one worker for another, and a restart."""
    slow = _lasting_slowdowns(situation, state)
    if not slow and not state.lacks_servers(situation.plan) and _is_as_first_planned(situation, state):
        return None
    stock = DeviceStock(situation, state.troubles, staying.workers)
    grown = revise(situation, state, stock, staying, stock.freed(stock.held))
    if grown and set(process_names(grown.plan)) - set(process_names(situation.plan)):
        return _change(situation, state, grown, [])
    if _is_changing(situation):
        return None
    for name, factor in slow.items():
        stock.held[name] = stock.held[name].slowed(factor)
    present = revise(situation, state, stock, staying, [])
    speed = (present.plan if present else situation.plan).samples_per_second
    is_short = len(situation.plan.stages) < situation.spec.devices.min
    fresh = plan_afresh(stock, stock.freed(()), situation.most_devices)
    gain = fresh.samples_per_second / speed if fresh else 0.0
    if slow or gain >= GAIN_TO_REPLACE:
        for number in list(_suspects(staying, slow))[:_MOST_REPLACEMENTS_TRIED]:
            if found := _replace(situation, state, staying, number, slow):
                return found
    if fresh and situation.may_restart and (is_short or _is_worth_a_restart(situation, state, gain)):
        state, notes = _blame(situation, state, slow)
        why = "that reaches devices.min" if is_short else f"it should be {gain:.1f} times as fast"
        notes.append(PolicyNote("Replanning", f"Restarting all workers with a new plan, since {why}"))
        return PolicyDecision("restart", state.model_copy(update={"restarts": state.restarts + 1}), None, fresh, notes)
    return None


def _is_as_first_planned(situation: Situation, state: PolicyState) -> bool:
    """Whether the job is as fast as at its start, on like cards and with no others in sight. That saves a search."""
    plan = situation.plan
    if _has_unused_cards(situation) or any(trouble.strikes > FREE_STRIKES for trouble in state.troubles):
        return False
    return products_of(plan) == state.first_products and plan.samples_per_second * GAIN_TO_REPLACE > state.first_speed


def _suspects(staying: Survivors, slow: dict[str, float]) -> Iterator[int]:
    """The workers that might be replaced: slow ones, and then one of each kind, the least useful first."""
    kinds = {}
    for number, worker in staying.workers.items():
        if not slow.keys().isdisjoint(stage_names(number, worker)):
            yield number
        else:
            kinds[tuple((stage.product, stage.last_layer) for stage in worker.stages)] = number
    yield from sorted(kinds.values(), key=lambda n: staying.workers[n].batch_size / len(staying.workers[n].stages))


def _replace(
    situation: Situation, state: PolicyState, staying: Survivors, number: int, slow: dict[str, float]
) -> PolicyDecision | None:
    """This worker's cards and the spare ones, grouped and cut anew while the other workers train."""
    others = _without(staying, {number})
    if not others.workers:
        return None
    stock = DeviceStock(situation, state.troubles, staying.workers)
    own = {name: slow[name] for name in stage_names(number, staying.workers[number]) if name in slow}
    for name, factor in own.items():
        stock.held[name] = stock.held[name].slowed(factor)
    before = revise(situation, state, stock, staying, [])
    after = revise(situation, state, stock, others, stock.freed(_stage_names(others)))
    if not before or not after or len(after.plan.stages) < situation.spec.devices.min:
        return None
    gain = after.plan.samples_per_second / before.plan.samples_per_second
    if gain < GAIN_TO_REPLACE or not _saves_enough(situation, gain):
        return None
    if len(after.plan.workers) < min(situation.spec.plan.workers or 0, len(staying.workers)):
        return None
    state, notes = _blame(situation, state, own)
    notes.append(PolicyNote("Replanning", f"Replacing worker {number}, which should gain {gain - 1:.0%}"))
    return _change(situation, state, after, notes)


def _blame(situation: Situation, state: PolicyState, slow: dict[str, float]) -> tuple[PolicyState, list[PolicyNote]]:
    """Remembers these stages' cards as slow. A stage's factor is against its plan, which may have known of some."""
    troubles, stages, times, notes = state.troubles, situation.stages, situation.times, []
    for name, factor in slow.items():
        factor *= next((each.slowdown or 1.0 for each in troubles if each.process == name), 1.0)
        *others, last = struck(troubles, name, card_of(stages[name]), situation.now, times, times.slow_back_off)
        troubles = [*others, last.model_copy(update={"slowdown": factor})]
        message = f"{name} ({describe_card(stages[name])}) runs {factor:.1f} times slower than it should"
        notes.append(PolicyNote("SlowCard", message))
    return state.model_copy(update={"troubles": troubles}), notes


def _change(situation: Situation, state: PolicyState, found: RevisedPlan, notes: list[PolicyNote]) -> PolicyDecision:
    plan, membership, before = found.plan, situation.membership, places_of(situation.plan)
    places = places_of(plan)
    joiners = {name: card for name, card in places.items() if name not in before}
    for number, worker in plan.workers_by_number.items():
        if number >= state.next_worker:
            cards = ", ".join(map(describe_card, worker.stages))
            notes = [*notes, PolicyNote("Growing", f"Starting worker {number}: {cards}")]
    state = state.model_copy(
        update={
            "revision": state.revision + 1,
            "next_worker": max(state.next_worker, max(plan.workers_by_number) + 1),
            "next_server": max(state.next_server, max(plan.servers_by_number) + 1),
            "most_servers": max(state.most_servers, len(plan.servers)),
            "troubles": assigned(released(state.troubles, places), joiners, situation.now, found.slow_cards),
            "changed_at": situation.now,
        }
    )
    lost = [name for name in before if name in situation.ended and situation.ended[name].reason != "Succeeded"]
    seen = membership.forgotten + len(membership.departures)
    return PolicyDecision(
        "roster", state, Roster(revision=state.revision, plan=plan, lost=lost, seen=seen), None, notes
    )


def _without(members: Survivors, leaving: set[int]) -> Survivors:
    return members._replace(workers={n: worker for n, worker in members.workers.items() if n not in leaving})


def _stage_names(members: Survivors) -> list[str]:
    return [name for number, worker in members.workers.items() for name in stage_names(number, worker)]


def _lasting_slowdowns(situation: Situation, state: PolicyState) -> dict[str, float]:
    lasting = [name for name, since in state.slow_since.items() if situation.now >= since + situation.times.slow]
    return {name: situation.membership.slowdowns[name] for name in lasting}


def _is_changing(situation: Situation) -> bool:
    """Whether some worker is still to join or to leave. None trains while the job waits for devices."""
    membership = situation.membership
    return not membership.waiting and membership.batch_sizes.keys() != situation.plan.workers_by_number.keys()


def _has_unused_cards(situation: Situation) -> bool:
    """CPU devices are a node's cores, so only the planner knows their number."""
    devices = len(situation.plan.stages)
    if situation.spec.devices.kind == "cpu":
        return situation.most_devices is None or devices < situation.most_devices
    own = {card_of(stage) for stage in situation.plan.stages}
    offered = [entry for entry in situation.inventory.gpus if entry.free]
    return situation.inventory.free > devices or any(CardId(each.node, each.resource) not in own for each in offered)


def _restart_time(situation: Situation, state: PolicyState) -> float:
    return state.began + situation.times.restart * 2.0 ** min(state.restarts, 32)


def _is_worth_a_restart(situation: Situation, state: PolicyState, gain: float) -> bool:
    if gain < GAIN_TO_RESTART or situation.now < _restart_time(situation, state):
        return False
    return _saves_enough(situation, gain)


def _saves_enough(situation: Situation, gain: float) -> bool:
    """Whether the job has enough time left to make up for starting new processes."""
    return situation.seconds_left is None or situation.seconds_left * (1 - 1 / gain) > RESTART_SECONDS


def _circumstances(situation: Situation, state: PolicyState) -> str:
    """A digest of all that makes it worth asking the planner again."""
    inventory, now = situation.inventory, situation.now
    on_cpus = situation.spec.devices.kind == "cpu"
    facts = (
        state.revision,
        situation.most_devices,
        None if situation.wanted is None else sorted(str(card) for card in situation.wanted),
        situation.profile and sorted(situation.profile.seconds),
        sorted((entry.node, str(entry.resource), entry.free) for entry in inventory.gpus if entry.free),
        sorted((host.node, host.cpu_millis // 1000) for host in inventory.hosts if on_cpus and host.takes_stages),
        [trouble.card for trouble in state.troubles if now < trouble.until],
        list(_lasting_slowdowns(situation, state)),
        _is_changing(situation),
        now >= _restart_time(situation, state),
    )
    return _digest(facts)


def _may_have_room(situation: Situation, state: PolicyState) -> bool:
    """Whether an unused card's node may have more to offer than when the planner was last asked."""
    if situation.profile is None or not _has_unused_cards(situation):
        return False
    return _digest(situation.inventory.hosts) != state.reviewed_room


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _again(situation: Situation, decision: PolicyDecision) -> float | None:
    state, times = decision.state, situation.times
    due = [_restart_time(situation, state), *(trouble.until for trouble in state.troubles)]
    due += [since + times.slow for since in state.slow_since.values()]
    if state.changed_at is not None:
        due.append(state.changed_at + times.settle)
    if _may_have_room(situation, state):
        due.append(state.reviewed_at + times.review)
    return min((time - situation.now for time in due if time > situation.now), default=None)
