"""Decides whether a job starts now, and on what: it profiles what is unmeasured, or else plans and trains."""

import secrets
from collections import Counter
from contextlib import suppress

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.probing import Probe, Probing
from hetpipe_core.gpus import Inventory
from hetpipe_core.kube_api import TRANSIENT
from hetpipe_operator.builders.probing import PROFILE_CPU_MILLIS, PROFILE_RAM_MIB
from hetpipe_operator.context import ReconcileContext, Wait
from hetpipe_operator.kube.lease import NotLeader
from hetpipe_operator.profiling import links
from hetpipe_operator.profiling.coverage import Survey, Surveyor
from hetpipe_operator.scheduling import commitment, planning, quota
from hetpipe_operator.scheduling.candidates import Candidates, leave_out
from hetpipe_operator.scheduling.queue import Offer

_MOST_DOUBLINGS = 5
_DOUBTFUL = ("CannotFit", "QuotaExceeded", "ConfigMapMissing", "NoRoom", "OperatorError")
"""Found out with a place in the line. While such a job is checked again, it keeps nothing from the others."""


def admit(job: ReconcileContext) -> None:
    pause = job.settings.retry_seconds * 2 ** min(job.status.setbacks - 1, _MOST_DOUBLINGS)
    if job.status.setbacks and not job.elapsed(job.attempt.since, pause):
        return
    try:
        _try_to_start(job, Candidates(job))
    except (HetPipeError, NotLeader, *TRANSIENT):
        raise
    except Wait as wait:
        if wait.reason == "Queued" and job.reason("Waiting") in _DOUBTFUL:
            job.again(0)  # to keep what it waits for
        job.enter("Pending", str(wait), waiting=wait.reason)
        job.in_line &= wait.reason == "Queued"
        if wait.seconds is not None:
            job.again(wait.seconds)
    except Exception as error:
        job.fault, job.in_line = error, False
        message = f"The operator failed to plan the job ({type(error).__name__}: {error}); its log has the details"
        job.enter("Pending", message, waiting="OperatorError")


def keep_place(job: ReconcileContext) -> None:
    """A job is not overtaken while it is profiled."""
    with suppress(Wait):
        Candidates(job).enter_line(job.spec.devices.max)


def _try_to_start(job: ReconcileContext, prospects: Candidates) -> None:
    devices, total = prospects.spec.devices, sum(entry.free for entry in prospects.cards)
    if prospects.counts_cards and total < devices.min:
        raise Wait("CannotFit", _too_few(prospects, total))
    doubtful = job.reason("Waiting") in _DOUBTFUL
    with job.cluster.lock:
        prospects.enter_line(0 if doubtful else None if job.notes.starved else devices.max)
        job.cluster.reserve(job.key, None)
        offer, seen = job.line.offer(job.key), job.cluster.reserved()
        plans = offer or doubtful or not prospects.counts_cards
        deferred = offer is None or (plans and not job.line.take_turn(job.key))
    if offer is None or deferred:
        if not job.status.message:
            job.enter("Pending", "Waiting to be planned")
        return
    queued = Wait(
        "Queued",
        f"The job needs {devices.min} of the {total} GPUs that it can use, and has {sum(offer.values())} free for it. "
        "Older and higher-priority jobs go first",
        job.settings.patience_seconds if offer else None,
    )
    if not plans:
        raise queued

    allowed = quota.allowance(job) if prospects.counts_cards else {}
    ceiling = sum(quota.trim({(e.node, e.resource or ""): e.free for e in prospects.cards}, allowed).values())
    if prospects.counts_cards and ceiling < devices.min:
        message = f"The namespace's quota leaves {ceiling} GPUs, and spec.devices.min is {devices.min}"
        raise Wait("QuotaExceeded", message, job.settings.retry_seconds)
    pods, offer = job.cluster.pods(), _without_avoided(job, offer, devices.min)
    survey = _survey(job, prospects, prospects.inventory(pods, offer=offer), offer)
    if survey.left_out:
        before = job.status.left_out
        leave_out(job, survey.left_out)
        if job.status.left_out != before:
            _try_to_start(job, Candidates(job))
            return
    if survey.probes:
        commitment.commit(job, _probing(job, prospects, survey, offer, allowed), survey, seen)
    elif survey.profile is None:
        raise queued if prospects.counts_cards and not offer else _no_room(job)
    else:
        planner = planning.Planner(job, prospects, survey, allowed, ceiling if ceiling < total else None)
        commitment.commit_plan(job, planner.plan(pods, offer, queued), survey, seen)


def _survey(job: ReconcileContext, prospects: Candidates, free: Inventory, offer: Offer) -> Survey:
    surveyor = Surveyor(job, prospects.spec)
    roomy = [
        host
        for host in free.hosts
        if host.takes_stages and host.pods and host.cpu_millis >= PROFILE_CPU_MILLIS and host.ram_mib >= PROFILE_RAM_MIB
    ]
    if prospects.spec.devices.kind == "gpu":
        names = {host.node for host in roomy}
        return surveyor.of_gpus(prospects.cards, {pool: count for pool, count in offer.items() if pool[0] in names})
    best = max(roomy, key=lambda host: (host.node not in job.notes.avoided, host.ram_mib), default=None)
    return surveyor.of_cpu(best.node if best and (offer or not prospects.counts_cards) else None)


def _probing(
    job: ReconcileContext, prospects: Candidates, survey: Survey, offer: Offer, allowed: dict[str, int]
) -> Probing:
    """What the quota does not cover now is measured in a later round."""
    probes: dict[str, Probe] = {}
    left = dict(allowed)
    for probe in survey.probes.values():
        if probe.resource in left:
            if probe.cards > left[probe.resource] and (probes or not left[probe.resource]):
                continue
            left[probe.resource] -= probe.cards
        probes[f"profile-{len(probes)}"] = probe
    hosts = [host.node for host in prospects.idle.hosts if host.takes_stages]
    nodes = links.unmeasured(job, sorted({node for node, _ in offer}) if prospects.counts_cards else hosts)
    link_nodes = {f"link-{index}": node for index, node in enumerate(nodes)}
    return Probing(token=secrets.token_hex(16), spec=job.spec, probes=probes, link_nodes=link_nodes)


def _without_avoided(job: ReconcileContext, offer: Offer, least: int) -> Offer:
    rest = {pool: count for pool, count in offer.items() if pool[0] not in job.notes.avoided}
    return rest if sum(rest.values()) >= least else offer


def _no_room(job: ReconcileContext) -> Wait:
    message = f"No node that the job may use has {PROFILE_CPU_MILLIS}m CPU and {PROFILE_RAM_MIB} MiB free to profile it"
    return Wait("NoRoom", message, job.settings.retry_seconds)


def _too_few(prospects: Candidates, total: int) -> str:
    reasons = Counter(entry.reason for entry in prospects.idle.gpus if entry.reason)
    why = "".join(f". Ruled out on {nodes} of its nodes: {reason}" for reason, nodes in reasons.most_common(3))
    advice = "" if prospects.idle.gpus else ". To try HetPipe without GPUs, set spec.devices.kind to cpu"
    least = prospects.spec.devices.min
    return f"spec.devices.min is {least}, and the cluster has {total} GPUs that the job can use{why}{advice}"
