"""The one reconcile: read the job, take the steps that its stored state calls for, and write the status once.

    (none) or Over --admit--> Planned --launch--> Launched --watch--> Stopping --drain--> Over

Each step takes what it needs and returns a `Decision`. A step acts only on a state that is already stored, and can be
repeated, so the operator may die at any line.
"""

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import TRANSIENT, Object
from hetpipe_operator import edits, lifetime, publishing
from hetpipe_operator.attempts import draining, launch, profile_round, training
from hetpipe_operator.attempts.orders import load_orders, orders_lost
from hetpipe_operator.elastic import display, joiners, leavers, losses, observation, probes, resizing, rosters
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import Decision, enter
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.kube.lease import NotLeader
from hetpipe_operator.scheduling import admission, autoscaling
from hetpipe_operator.scheduling.gate import Gate
from hetpipe_operator.scheduling.holders import Reservation
from hetpipe_operator.scheduling.sharing import Lender
from hetpipe_operator.scheduling.world import World


def reconcile(job: JobView, world: World, notes: Notes) -> tuple[JobView, Object]:
    """Returns the job after all decisions, and as it is stored now."""
    gate = admission.gate_for(job, world)
    if not job.finished:
        job = _apply(job, edits.take_in(job, world.settings.runtime_image))
    fault: Exception | None = None
    try:
        job = _advance(job, world, notes, gate)
    except HetPipeError as error:
        job = _apply(job, endings.fail(job, "Refused", str(error)))
    except (NotLeader, *TRANSIENT):
        raise
    except Exception as error:
        if job.state != "Over" or job.finished:
            raise
        job, fault = _apply(job, _report_fault(error)), error
    job = _apply(job, gate.report(job))
    autoscaling.withdraw_placeholders(job, world.api, world.cluster)

    stored = publishing.write_status(job, world.api)
    _update_bookkeeping(job, world, notes)
    publishing.record_events(job, world.api)
    if fault is not None:
        raise fault
    return job, stored


def _advance(job: JobView, world: World, notes: Notes, gate: Gate) -> JobView:
    settings, api, cluster, _, cache, _ = world
    state = job.state
    if state == "Stopping":
        job = _apply(job, draining.drain(job, api, cluster, settings))
    if job.finished:
        return _apply(job, lifetime.expire(job, api)) if state == "Over" else job

    orders = load_orders(job, api, notes) if job.under_way else None
    extended = isinstance(orders, Attempt) and edits.length(orders.spec) != edits.length(job.spec)
    if state == "Launched" and job.attempt.step == "Training" and not extended:
        attempt = orders if isinstance(orders, Attempt) else None
        if attempt and job.attempt.roster and job.status.phase == "Running":
            job = _supervise(job, attempt, world, notes, gate)
        else:
            job = _apply(job, training.watch(job, attempt, world, notes))
    if state == "Launched" and isinstance(orders, Probing):
        job = _apply(job, profile_round.watch(job, orders, api, cluster, cache, settings, notes))
    if job.under_way:
        job = _apply(job, gate.check_admission(job) if orders else orders_lost(job))
    if job.finished:
        return job

    if job.spec.suspend:
        return _apply(job, lifetime.suspend(job, notes))
    job = _apply(job, lifetime.resume(job))
    job = _apply(job, lifetime.check_deadline(job))
    if orders:
        job = _apply(job, edits.restart_if_edited(job, orders))
    if orders and state == job.state == "Planned":
        job = _apply(job, launch.launch(job, orders, api, settings))
    if state == "Over" and not job.finished:
        job = _apply(job, admission.admit(job, world, notes, gate))
    elif job.status.phase == "Profiling":
        job = _apply(job, admission.keep_place(job, world, notes, gate))
    return job


def _supervise(job: JobView, orders: Attempt, world: World, notes: Notes, gate: Gate) -> JobView:
    """For an elastic attempt that trains: follows the stored roster, and then makes at most one new one."""
    seen = observation.observe(job, orders, world, notes)
    if not seen.goes_on(job):
        return _apply(job, training.watch(job, orders, world, notes, seen.suspects(job)))
    job = _apply(job, rosters.send(job, seen, world.settings))
    job = _apply(job, joiners.launch(job, seen, world, notes))
    job = _apply(job, leavers.keep_logs(job, seen, world))
    job = _apply(job, leavers.release(job, seen, world, notes))
    job = _apply(job, leavers.remove_unused_orders(job, seen, world))
    job = _apply(job, display.note_changes(job, seen, world.settings))
    job = _apply(job, probes.watch(job, seen, world, notes))
    job = _apply(job, losses.drop(job, seen.after(job, notes), world, notes))
    job = _apply(job, display.show_members(job, seen.after(job, notes)))
    job = _apply(job, display.show_progress(job, seen, world.settings))
    if not job.spec.suspend:
        job = _apply(job, resizing.resize(job, seen.after(job, notes), world, notes, gate))
    if job.under_way:
        job = _apply(job, losses.check_minimum(job, seen.after(job, notes), world.settings, notes))
    return job


def _apply(job: JobView, decision: Decision) -> JobView:
    job = job.after(decision)
    return job.after(endings.interrupt(job, decision.cause)) if decision.cause else job


def _report_fault(error: Exception) -> Decision:
    message = f"The operator failed to plan the job ({type(error).__name__}: {error}); its log has the details"
    return enter("Pending", message, waiting="OperatorError")


def _update_bookkeeping(job: JobView, world: World, notes: Notes) -> None:
    old, new = job.stored.attempt, job.status.attempt
    if (old and old.since) != (new and new.since):
        notes.forget_attempt_state()
    with world.cluster.lock:
        if not job.queued:
            world.queue.leave(job.key)
        world.queue.lend(job.key, Lender.of(job, notes.withheld))
        # An attempt that has just ended keeps its GPUs until the job is back in the queue, so that none overtakes it.
        world.cluster.reserve(job.key, Reservation.of(job.raw, new) or Reservation.of(job.raw, old))
