"""What the policy remembers from one decision to the next."""

from collections import Counter
from collections.abc import Collection

from pydantic import Field

from hetpipe_core.elastic.situation import CardId, PolicyTimes, card_of
from hetpipe_core.formats.attempt import server_name, stages_by_name
from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus import Inventory
from hetpipe_core.record import Record

FREE_STRIKES = 2
"""A card gets a new process at once after this many failures in a row."""
SERVER = "server"
"""Stands for the resource where it is a node's server that fails."""


class CardTrouble(Record):
    """One card that has lately failed or been slow."""

    card: CardId
    strikes: int = 0
    until: float = 0.0
    """Till then it is left out, or planned at its `slowdown`. Its probation follows."""
    slowdown: float | None = None
    process: str | None = None
    """The one that has the card now. That tells it from the others of its node."""

    def is_left_out(self, now: float) -> bool:
        return self.process is None and self.slowdown is None and now < self.until


class PolicyState(Record):
    """Times are in the seconds of `Situation.now`."""

    revision: int = 0
    next_worker: int
    next_server: int
    began: float
    first_products: dict[str, int] = Field(default_factory=dict)
    first_speed: float = 0.0
    """What the planner made of those cards when it had a free hand."""
    most_servers: int = 0
    """Of any plan of the attempt."""
    restarts: int = 0
    """Of the whole job, for a faster plan."""
    troubles: list[CardTrouble] = Field(default_factory=list)
    slow_since: dict[str, float] = Field(default_factory=dict)
    """By stage."""
    reviewed: str = ""
    """A digest of the circumstances under which the planner was last asked."""
    reviewed_room: str = ""
    """The same of the nodes' free CPU and RAM, which change too often to be followed at once."""
    reviewed_at: float = 0.0
    changed_at: float | None = None
    """When the circumstances began to differ from those."""

    def lacks_servers(self, plan: Plan) -> bool:
        return len(plan.servers) < self.most_servers


def begin_attempt(plan: Plan, now: float, earlier: PolicyState | None = None) -> PolicyState:
    """The state for an attempt with this plan. What earlier attempts have learned about cards carries over."""
    troubles = released(earlier.troubles, ()) if earlier else []
    return PolicyState(
        next_worker=max(plan.workers_by_number) + 1,
        next_server=max(plan.servers_by_number) + 1,
        began=now,
        first_products=products_of(plan),
        first_speed=plan.samples_per_second,
        most_servers=len(plan.servers),
        restarts=earlier.restarts if earlier else 0,
        troubles=assigned(troubles, places_of(plan), now, ()),
    )


def usable(inventory: Inventory, state: PolicyState, now: float) -> Inventory:
    """Without the cards that have kept failing or are slow, for planning a new attempt."""
    out = Counter(trouble.card for trouble in state.troubles if now < trouble.until)
    gpus = []
    for entry in inventory.gpus:
        count = min(entry.free, out[CardId(entry.node, entry.resource)])
        less = {"free": entry.free - count, "reason": "left out for a while, having failed or been slow"}
        gpus.append(entry.model_copy(update=less) if count else entry)
    return inventory.model_copy(update={"gpus": gpus})


def products_of(plan: Plan) -> dict[str, int]:
    return dict(Counter(stage.product or "" for stage in plan.stages))


def places_of(plan: Plan) -> dict[str, CardId]:
    """Where each process runs."""
    servers = {server_name(number): CardId(server.node, SERVER) for number, server in plan.servers_by_number.items()}
    return servers | {name: card_of(stage) for name, stage in stages_by_name(plan).items()}


def struck(
    troubles: list[CardTrouble], process: str, card: CardId, now: float, times: PolicyTimes, back_off: float | None
) -> list[CardTrouble]:
    """With one more failure of this process's card, which comes last. A `back_off` begins without free strikes."""
    earlier = next((trouble for trouble in troubles if trouble.process == process), CardTrouble(card=card))
    strikes = earlier.strikes + 1 if back_off is None else max(earlier.strikes, FREE_STRIKES) + 1
    doublings = min(strikes - FREE_STRIKES - 1, 32)
    seconds = 0.0 if doublings < 0 else min((back_off or times.back_off) * 2**doublings, times.longest_back_off)
    others = [trouble for trouble in troubles if trouble is not earlier]
    return [*others, CardTrouble(card=card, strikes=strikes, until=now + seconds)]


def released(troubles: list[CardTrouble], staying: Collection[str]) -> list[CardTrouble]:
    """The cards of all other processes are free again."""
    return [each if each.process in staying else each.model_copy(update={"process": None}) for each in troubles]


def assigned(
    troubles: list[CardTrouble], joiners: dict[str, CardId], now: float, slow_cards: Collection[CardId]
) -> list[CardTrouble]:
    """Follows each free card to the new process that gets it. A slow one is used only if it is in `slow_cards`."""
    left, found = dict(joiners), []
    for trouble in troubles:
        is_usable = now >= trouble.until or (trouble.slowdown is not None and trouble.card in slow_cards)
        name = next((name for name, card in left.items() if card == trouble.card), None)
        if name and is_usable and trouble.process is None:
            del left[name]
            trouble = trouble.model_copy(update={"process": name, "until": max(now, trouble.until)})
        found.append(trouble)
    return found


def aged(troubles: list[CardTrouble], now: float, times: PolicyTimes) -> list[CardTrouble]:
    """A slow card gets another chance when its time is up, and a card that has passed its probation is forgotten."""
    return [
        trouble.model_copy(update={"slowdown": None}) if now >= trouble.until else trouble
        for trouble in troubles
        if now < trouble.until + (times.probation if trouble.process else times.longest_back_off)
    ]
