"""Measures the nodes' links while a job is profiled. A link that cannot be measured holds nothing up for long."""

import statistics
from collections.abc import Mapping
from datetime import timedelta
from urllib.parse import urlencode

from pydantic import ValidationError

from hetpipe_core.formats.probing import LINK_PATH, LinkReport, Probing
from hetpipe_core.planner import Links
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.profiling.cache import LinkSpeed, LinkSpeeds, entry_name

MOST_NODES = 16
"""In one round. The others are taken to be like the median."""
_VALID_FOR = timedelta(days=7)
_DONE = "links"


def known(job: ReconcileContext) -> Links:
    speeds = _load(job)
    by_node = {node: speed.gbps for node, speed in speeds.items() if speed.gbps}
    return Links(
        within_node_gbps=statistics.median(speed.within_gbps for speed in speeds.values()) if speeds else None,
        between_nodes_gbps=statistics.median(by_node.values()) if by_node else None,
        node_gbps=by_node,
    )


def unmeasured(job: ReconcileContext, nodes: list[str]) -> list[str]:
    """The nodes that get a link pod."""
    network = job.spec.network
    if job.spec.devices.max == 1 or (network.between_nodes_gbps and network.within_node_gbps):
        return []
    speeds = {node: speed for node, speed in _load(job).items() if job.now - speed.time < _VALID_FOR}
    if network.between_nodes_gbps or len(nodes) == 1:
        return [] if speeds or network.within_node_gbps else nodes[:1]
    due = [node for node in nodes if node not in speeds or not speeds[node].gbps][:MOST_NODES]
    if len(due) == 1:
        due.append(max((node for node in nodes if node != due[0]), key=lambda node: speeds[node].gbps or 0))
    return due


def collect(job: ReconcileContext, told: Probing, pods: Mapping[str, PodState], hurry: bool) -> bool:
    """Whether there is nothing more to wait for. With `hurry`, only the links are left."""
    coming = [pod for name in told.link_nodes if (pod := pods.get(name)) and not (pod.outcome or pod.obstacle)]
    if not coming or _DONE in job.notes.reported:
        return True
    patience = job.settings.patience_seconds
    late = hurry and job.lasted("link pods", patience)
    given_up = hurry and job.lasted("links", 1.5 * patience)
    ring = [pod for pod in coming if pod.running and pod.address]
    if len(ring) < len(coming) and not late:
        return False
    reports = [_ask(pod, ring[(index + 1) % len(ring)], told.token) for index, pod in enumerate(ring)]
    if None in reports and not given_up:
        return False
    measured = {
        told.link_nodes[pod.process]: LinkSpeed(time=job.now, within_gbps=report.within_gbps, gbps=speed)
        for pod, report, speed in zip(ring, reports, node_speeds(reports), strict=True)
        if report
    }
    if measured:
        job.cache.store(_name(job), LinkSpeeds(nodes=_load(job) | measured), job.owner.namespace)
    job.notes.reported.add(_DONE)
    return True


def node_speeds(ring: list[LinkReport | None]) -> list[float | None]:
    """Each node sent to the next. A transfer runs at the slower end's speed, so a node is as fast as its faster one."""
    sent = [(report and report.to_peer_gbps) or 0.0 for report in ring]
    return [max(sent[index], sent[index - 1]) or None for index in range(len(ring))]


def _ask(pod: PodState, peer: PodState, token: str) -> LinkReport | None:
    target = f"{LINK_PATH}?{urlencode({'peer': peer.address if peer is not pod else ''})}"
    try:
        return LinkReport.model_validate_json(ask(pod.address, target, most_bytes=1024, seconds=2, token=token) or "")
    except ValidationError:
        return None


def _name(job: ReconcileContext) -> str:
    return entry_name("links", job.owner.namespace)


def _load(job: ReconcileContext) -> dict[str, LinkSpeed]:
    nodes = {node.name for node in job.cluster.nodes()}
    speeds = job.cache.load(_name(job), LinkSpeeds) or LinkSpeeds()
    return {node: speed for node, speed in speeds.nodes.items() if node in nodes}
