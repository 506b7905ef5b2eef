"""Watches a round of profile pods, and files what they report."""

from collections.abc import Mapping

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.probing import PROFILE_PATH, Probe, Probing, Report
from hetpipe_core.kube_api import Api
from hetpipe_operator.attempts import lessons, link_round, obstacles
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState, list_pods
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.builders.orders import processes
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import Decision, again, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling import images, links
from hetpipe_operator.profiling.cache import Cache, Measurement
from hetpipe_operator.profiling.coverage import UNUSABLE_FOR
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings

_MOST_REPORT_BYTES = 8 * 2**20
_NO_CARD_HINT = (
    "If the node's GPUs work, its container runtime may need a runtime class, as on k3s: "
    "set runtimeClassName: nvidia in spec.podTemplate or in the chart's podDefaults"
)


def watch(
    job: JobView, orders: Probing, api: Api, cluster: Cluster, cache: Cache, settings: Settings, notes: Notes
) -> Decision:
    pods = {pod.process: pod for pod in list_pods(job, api)}
    due = collect(job, orders, pods, cache, notes)
    if cause := judge(due, pods, cluster.is_lost, None):
        return lessons.learn(job, cause, pods, notes)

    speeds = link_round.collect(job, orders, pods, settings, notes, hurry=not due)
    if speeds:
        links.store(job, speeds, cache, cluster.nodes())
    if speeds is not None:
        notes.reported.add(link_round.DONE)
    if due:
        return obstacles.await_start(job, orders, pods, api, cluster, settings, notes)
    if speeds is None:
        return again(settings.poll_seconds)
    return update(setbacks=0) + endings.stop(job, grace_seconds=1)


def collect(job: JobView, orders: Probing, pods: Mapping[str, PodState], cache: Cache, notes: Notes) -> list[Process]:
    """Files the reports that are ready. Returns the profile pods whose reports are still due."""
    for name, probe in orders.probes.items():
        if name not in notes.reported and name in pods and (report := _ask(pods[name], probe, orders.token)):
            _file(job, probe, report, pods[name].image_id, cache)
            notes.reported.add(name)
    return [
        process for process in processes(orders) if process.role == "profile" and process.name not in notes.reported
    ]


def _ask(pod: PodState, probe: Probe, token: str) -> Report | None:
    if not pod.running:
        return None
    body = ask(pod.address, PROFILE_PATH, most_bytes=_MOST_REPORT_BYTES, seconds=5, token=token)
    return None if body is None else images.read_report(body, probe.image)


def _file(job: JobView, probe: Probe, report: Report, image_id: str, cache: Cache) -> None:
    known = cache.load(probe.cache_name, Measurement)
    unusable = dict(known.unusable) if known and job.now - known.time < UNUSABLE_FOR else {}
    unusable.pop(probe.node, None)
    if report.profile is None:
        if probe.resource is None:
            raise HetPipeError(f"the model cannot be measured on a CPU: {report.unusable}")
        why = report.unusable or "it gave no profile"
        unusable[probe.node] = why[:500] if report.product else f"{why[:300]}. {_NO_CARD_HINT}"
    entry = Measurement(time=job.now, image_id=image_id, cards=probe.cards, report=report, unusable=unusable)
    cache.store(probe.cache_name, entry, job.owner.namespace)
