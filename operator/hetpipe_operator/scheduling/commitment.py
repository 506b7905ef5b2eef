"""Turns a plan, or a round of profile pods, into the job's next attempt."""

from collections.abc import Mapping
from itertools import islice

from hetpipe_core.api.status import AttemptStatus, CachedProfile, PlanBrief, RosterStatus
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.plan import Plan, WorkerPlan
from hetpipe_core.kube_api import Api, ApiError
from hetpipe_operator.builders.orders import Orders, digest, templates
from hetpipe_operator.builders.pods import holding, orders_config_map, orders_name, summed
from hetpipe_operator.job.decision import Decision, Wait, again, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView, spec_digest
from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling import preflight
from hetpipe_operator.scheduling.holders import Reservation
from hetpipe_operator.scheduling.usage import devices_in
from hetpipe_operator.scheduling.world import World

_WORKERS_SHOWN = 16
_MOST_BYTES = 2**20

Seen = dict[Key, Reservation]
"""The reservations that there were when planning began."""


def next_number(job: JobView, training: bool) -> int:
    """Training keeps the number of the profiling that led to it."""
    last = job.status.attempt
    if last is None:
        return 1
    failed = job.status.last_interruption is not None and job.status.last_interruption.attempt == last.number
    return last.number + (not training or last.step == "Training" or failed)


def commit(
    job: JobView,
    orders: Orders,
    cached: list[CachedProfile],
    workload_uid: str | None,
    seen: Seen,
    world: World,
    notes: Notes,
    roster: RosterStatus | None = None,
) -> Decision:
    """Reserves what the orders need and stores them. If another job was quicker, this one is planned again."""
    trains, text = isinstance(orders, Attempt), orders.model_dump_json()
    if len(text.encode()) > _MOST_BYTES:
        raise HetPipeError("the plan does not fit in a ConfigMap; lower spec.devices.max, or shorten spec.args")
    number = next_number(job, trains)
    pods = templates(job.owner, number, orders, preflight.read_limits(job, world.api))
    attempt = AttemptStatus(
        number=number,
        step="Training" if trains else "Profiling",
        state="Planned",
        since=job.now,
        digest=digest(text),
        holdings=summed(holding(process, template) for process, template in pods),
        cached_profiles=cached,
        spec_digest=spec_digest(job.spec),
        workload_uid=workload_uid,
        roster=roster,
    )
    if not _reserve(job, attempt, seen, world):
        return Decision(queued=True, again_in=world.settings.poll_seconds / 10)
    try:
        _store(job, number, trains, text, world.api)
    except ApiError as error:
        if not error.refusal:
            raise
        raise Wait(*preflight.explain(error), world.settings.retry_seconds) from None
    notes.orders = (attempt.digest, orders)
    decision = update(attempt=attempt) + again(0)
    if isinstance(orders, Attempt):
        described = describe(orders.plan, orders_name(job.owner, number, training=True))
        return decision + described + update(next_cards=None) + enter("Starting", starting_message(orders))
    return decision + enter("Profiling", starting_message(orders)) + Decision(queued=True)


def starting_message(orders: Orders) -> str:
    if isinstance(orders, Attempt):
        return f"Starting attempt {orders.number}: {size(orders.plan)}"
    cards = {p.product or (f"the cards of {p.node}" if p.resource else "a CPU") for p in orders.probes.values()}
    return f"Measuring the model on {', '.join(sorted(cards))}"


def size(plan: Plan) -> str:
    device = {"gpu": "GPU", "emulated": "emulated GPU", "cpu": "CPU stage"}[plan.device_kind]
    workers, stages = len(plan.workers), len(plan.stages)
    return f"{workers} worker{'s' * (workers != 1)} on {stages} {device}{'s' * (stages != 1)}"


def _reserve(job: JobView, attempt: AttemptStatus, seen: Seen, world: World) -> bool:
    """A slow plan overlaps with others. Of two that want the same room or volume, the later one plans again."""
    cluster, wanted = world.cluster, Reservation.of(job.raw, attempt)
    assert wanted is not None
    nodes = {held.node for held in attempt.holdings}
    with cluster.lock:
        news = [(key, other) for key, other in cluster.reserved().items() if seen.get(key) != other]
        neighbours = any(held.node in nodes for _, other in news for held in other.holdings)
        if neighbours and not cluster.has_room(attempt.holdings):
            return False
        for key, other in news:
            if key[0] == job.key[0] and other.claim and wanted.claim and other.claim[0] == wanted.claim[0]:
                return False
        standing, pools = world.queue.standing(job.key), set(world.queue.pools(job.key))
        offer = standing.offer if standing else {}
        if any(pool in pools and taken > offer.get(pool, 0) for pool, taken in devices_in(attempt.holdings).items()):
            return False
        cluster.reserve(job.key, wanted)
        if attempt.step == "Training":
            world.queue.leave(job.key)
    return True


def _store(job: JobView, number: int, trains: bool, text: str, api: Api) -> None:
    # One of this name is left by an operator that died before it could write the status.
    stale = {orders_name(job.owner, number, trains)}
    if old := job.status.attempt:
        stale.add(orders_name(job.owner, old.number, training=False))
    if trains and job.status.plan:
        stale.add(job.status.plan.config_map)
    for name in stale:
        api.delete(job.at("configmaps", name))
    api.create(job.at("configmaps"), orders_config_map(job.owner, number, trains, text))


def describe(plan: Plan, config_map: str, remarks: Mapping[int, str] | None = None) -> Decision:
    """Puts the plan into the status. `remarks` are by worker number."""
    shown = islice(plan.workers_by_number.items(), _WORKERS_SHOWN)
    brief = PlanBrief(
        workers=[_worker_line(worker, (remarks or {}).get(number)) for number, worker in shown],
        mode=plan.sync.mode,
        in_flight=plan.in_flight,
        wave_length=plan.sync.wave_length,
        samples_per_wave=plan.sync.samples_per_wave,
        samples_per_second=float(f"{plan.samples_per_second:.4g}"),
        config_map=config_map,
        division=plan.division,
        merge=plan.sync.merge,
        compression=plan.sync.compression,
    )
    return update(plan=brief) + count(plan)


def count(plan: Plan) -> Decision:
    return update(workers=len(plan.workers), gpus=0 if plan.device_kind == "cpu" else len(plan.stages))


def _worker_line(worker: WorkerPlan, remark: str | None) -> str:
    stages = (f"layers {s.first_layer}-{s.last_layer} on {s.node} ({s.product or 'unknown'})" for s in worker.stages)
    return f"batch {worker.batch_size}: {', '.join(stages)}" + (f"; {remark}" if remark else "")
