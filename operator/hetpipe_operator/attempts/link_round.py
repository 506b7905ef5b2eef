"""Has the link pods time their links while a job is profiled. One that cannot be timed holds nothing up for long."""

from collections.abc import Mapping
from urllib.parse import urlencode

from pydantic import ValidationError

from hetpipe_core.formats.probing import LINK_PATH, LinkReport, Probing
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling.cache import LinkSpeed
from hetpipe_operator.profiling.links import node_speeds
from hetpipe_operator.settings import Settings

DONE = "links"
"""In `Notes.reported` once the speeds are stored."""


def collect(
    job: JobView, orders: Probing, pods: Mapping[str, PodState], settings: Settings, notes: Notes, hurry: bool
) -> dict[str, LinkSpeed] | None:
    """The new speeds by node, or None while they are worth waiting for. With `hurry`, only the links are left."""
    coming = [pod for name in orders.link_nodes if (pod := pods.get(name)) and not (pod.outcome or pod.obstacle)]
    if not coming or DONE in notes.reported:
        return {}
    waited = notes.seconds_since("links") if hurry else 0
    ring = [pod for pod in coming if pod.running and pod.address]
    if len(ring) < len(coming) and waited < settings.patience_seconds:
        return None
    reports = [_ask(pod, ring[(index + 1) % len(ring)], orders.token) for index, pod in enumerate(ring)]
    if None in reports and waited < 1.5 * settings.patience_seconds:
        return None
    return {
        orders.link_nodes[pod.process]: LinkSpeed(time=job.now, within_gbps=report.within_gbps, gbps=speed)
        for pod, report, speed in zip(ring, reports, node_speeds(reports), strict=True)
        if report
    }


def _ask(pod: PodState, peer: PodState, token: str) -> LinkReport | None:
    target = f"{LINK_PATH}?{urlencode({'peer': peer.address if peer is not pod else ''})}"
    try:
        return LinkReport.model_validate_json(ask(pod.address, target, most_bytes=1024, seconds=2, token=token) or "")
    except ValidationError:
        return None
