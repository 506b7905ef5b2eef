"""Turns a plan, or a round of profile pods, into the job's next attempt."""

import secrets

from hetpipe_core.api.status import AttemptStatus, PlanBrief
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.plan import Plan, WorkerPlan
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import ApiError
from hetpipe_operator.attempts import orders
from hetpipe_operator.builders.pods import holdings, orders_name
from hetpipe_operator.builders.training import make_attempt
from hetpipe_operator.context import ReconcileContext, Wait
from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.profiling.coverage import Survey
from hetpipe_operator.scheduling import preflight
from hetpipe_operator.scheduling.usage import Reservation

_WORKERS_SHOWN = 16

Seen = dict[Key, Reservation]
"""The reservations that there were when planning began."""


def commit_plan(job: ReconcileContext, plan: Plan, survey: Survey, seen: Seen) -> None:
    number = _next_number(job, training=True)
    commit(job, make_attempt(job.owner, number, job.spec, plan, secrets.token_hex(16)), survey, seen)


def commit(job: ReconcileContext, told: orders.Orders, survey: Survey, seen: Seen) -> None:
    trains = isinstance(told, Attempt)
    attempt = AttemptStatus(
        number=(number := _next_number(job, trains)),
        step="Training" if trains else "Profiling",
        state="Planned",
        since=job.now,
        digest=orders.digest(told),
        holdings=holdings(orders.templates(job, number, told)),
        cached_profiles=list(survey.cached.values()) if trains else [],
    )
    job.again(0)
    if not _reserve(job, attempt, seen):
        return
    try:
        orders.store(job, number, told)
    except ApiError as error:
        if not error.refusal:
            raise
        job.again_in = job.settings.retry_seconds
        raise Wait(*preflight.explain(error)) from None
    job.update(attempt=attempt)
    job.notes.begin_anew()
    if isinstance(told, Attempt):
        _describe(job, told.plan)
        job.in_line = False
    else:
        job.enter("Profiling", profiling_message(told))


def _next_number(job: ReconcileContext, training: bool) -> int:
    """Training keeps the number of the profiling that led to it."""
    last = job.status.attempt
    if last is None:
        return 1
    failed = job.status.last_interruption is not None and job.status.last_interruption.attempt == last.number
    return last.number + (not training or last.step == "Training" or failed)


def _reserve(job: ReconcileContext, attempt: AttemptStatus, seen: Seen) -> bool:
    """A slow plan overlaps with others. Of two that want the same room or volume, the later one plans again."""
    wanted = Reservation.of(job.owner.uid, attempt, job.spec.output.claim_name if job.spec.output else None)
    nodes = {holding.node for holding in attempt.holdings}
    with job.cluster.lock:
        news = [(key, other) for key, other in job.cluster.reserved().items() if seen.get(key) != other]
        neighbours = any(holding.node in nodes for _, other in news for holding in other.holdings)
        if neighbours and not job.cluster.has_room(attempt.holdings):
            return False
        for key, other in news:
            if key[0] == job.key[0] and other.claim and wanted.claim and other.claim[0] == wanted.claim[0]:
                return False
        offer, pools = job.line.offer(job.key) or {}, set(job.line.pools(job.key))
        for holding in attempt.holdings:
            for resource, count in holding.requests.items():
                if (holding.node, resource) in pools and count > offer.get((holding.node, resource), 0):
                    job.again_in = job.settings.poll_seconds / 10
                    return False
        job.cluster.reserve(job.key, wanted)
        if attempt.step == "Training":
            job.line.leave(job.key)
    return True


def _describe(job: ReconcileContext, plan: Plan) -> None:
    brief = PlanBrief(
        workers=[_worker_line(worker) for worker in plan.workers[:_WORKERS_SHOWN]],
        mode=plan.sync.mode,
        in_flight=plan.in_flight,
        wave_length=plan.sync.wave_length,
        samples_per_wave=plan.sync.samples_per_wave,
        samples_per_second=float(f"{plan.samples_per_second:.4g}"),
        config_map=orders_name(job.owner, job.attempt.number, training=True),
    )
    job.update(plan=brief, workers=len(plan.workers), gpus=0 if plan.device_kind == "cpu" else len(plan.stages))
    job.enter("Starting", starting_message(job, plan))


def profiling_message(told: Probing) -> str:
    cards = {p.product or (f"the cards of {p.node}" if p.resource else "a CPU") for p in told.probes.values()}
    return f"Measuring the model on {', '.join(sorted(cards))}"


def starting_message(job: ReconcileContext, plan: Plan) -> str:
    return f"Starting attempt {job.attempt.number}: {size(plan)}"


def size(plan: Plan) -> str:
    device = {"gpu": "GPU", "emulated": "emulated GPU", "cpu": "CPU stage"}[plan.device_kind]
    workers, stages = len(plan.workers), len(plan.stages)
    return f"{workers} worker{'s' * (workers != 1)} on {stages} {device}{'s' * (stages != 1)}"


def _worker_line(worker: WorkerPlan) -> str:
    stages = (f"layers {s.first_layer}-{s.last_layer} on {s.node} ({s.product or 'unknown'})" for s in worker.stages)
    return f"batch {worker.batch_size}: {', '.join(stages)}"
