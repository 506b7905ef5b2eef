"""Watches a round of profile pods, and files what they report."""

import json
from importlib.metadata import version

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import ATTEMPT_VERSION
from hetpipe_core.formats.plan import PLAN_VERSION
from hetpipe_core.formats.probing import PROFILE_PATH, Formats, Probe, Probing, Report
from hetpipe_operator.attempts import obstacles, orders, stopping
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.attempts.training import learn
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.profiling import links
from hetpipe_operator.profiling.cache import Measurement
from hetpipe_operator.profiling.coverage import UNUSABLE_FOR
from hetpipe_operator.scheduling import commitment

_MOST_REPORT_BYTES = 8 * 2**20


def watch(job: ReconcileContext) -> None:
    told = orders.load(job)
    if not isinstance(told, Probing):
        return
    pods = {pod.process: pod for pod in map(PodState, job.list_own("pods"))}
    for name, probe in told.probes.items():
        if name not in job.notes.reported and name in pods and _collect(job, probe, pods[name], told.token):
            job.notes.reported.add(name)
    due = [p for p in orders.processes(told) if p.role == "profile" and p.name not in job.notes.reported]
    if cause := judge(due, pods, job.cluster.is_lost, None):
        stopping.interrupt(job, learn(job, cause, pods))
    elif due:
        links.collect(job, told, pods, hurry=False)
        obstacles.attend(job, told, pods, "Profiling", commitment.profiling_message(told))
    elif links.collect(job, told, pods, hurry=True):
        job.update(setbacks=0)
        stopping.stop(job, 1)
    else:
        job.again(job.settings.poll_seconds)


def _collect(job: ReconcileContext, probe: Probe, pod: PodState, token: str) -> bool:
    body = (
        ask(pod.address, PROFILE_PATH, most_bytes=_MOST_REPORT_BYTES, seconds=5, token=token) if pod.running else None
    )
    if body is None:
        return False
    report = _parse(body, probe.image)
    known = job.cache.load(probe.cache_name, Measurement)
    unusable = dict(known.unusable) if known and job.now - known.time < UNUSABLE_FOR else {}
    unusable.pop(probe.node, None)
    if report.profile is None:
        if probe.resource is None:
            raise HetPipeError(f"the model cannot be measured on a CPU: {report.unusable}")
        unusable[probe.node] = (report.unusable or "it gave no profile")[:500]
    entry = Measurement(time=job.now, image_id=pod.image_id, cards=probe.cards, report=report, unusable=unusable)
    job.cache.store(probe.cache_name, entry, job.owner.namespace)
    return True


def _parse(body: bytes, image: str) -> Report:
    ours, theirs = version("hetpipe"), "of an unknown version"
    try:
        document = json.loads(body)
        formats = Formats.model_validate(document["formats"])
        theirs = formats.hetpipe
        if formats.plan >= 1 and formats.attempt >= ATTEMPT_VERSION:
            return Report.model_validate(document)
        fault = (
            f"reads plan format {formats.plan} and attempt format {formats.attempt}, but the operator writes "
            f"{PLAN_VERSION} and {ATTEMPT_VERSION}"
        )
    except (KeyError, RecursionError, TypeError, ValueError):
        fault = "sent a profile that the operator cannot read"
    raise HetPipeError(
        f"the image {image} has HetPipe {theirs}, which {fault}; build it with the operator's version, {ours}"
    )
