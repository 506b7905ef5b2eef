"""The speeds of the nodes' links, as far as they have been measured for a job's namespace."""

import statistics
from datetime import timedelta

from hetpipe_core.formats.probing import LinkReport
from hetpipe_core.gpus import Node
from hetpipe_core.planner import Links
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling.cache import Cache, LinkSpeed, LinkSpeeds, entry_name

MOST_NODES = 16
"""In one round. The others are taken to be like the median."""
_VALID_FOR = timedelta(days=7)

Speeds = dict[str, LinkSpeed]


def load(job: JobView, cache: Cache, nodes: list[Node]) -> Speeds:
    """By node, of those that still exist."""
    names = {node.name for node in nodes}
    speeds = cache.load(_name(job), LinkSpeeds) or LinkSpeeds()
    return {node: speed for node, speed in speeds.nodes.items() if node in names}


def store(job: JobView, measured: Speeds, cache: Cache, nodes: list[Node]) -> None:
    cache.store(_name(job), LinkSpeeds(nodes=load(job, cache, nodes) | measured), job.owner.namespace)


def for_planner(speeds: Speeds) -> Links:
    by_node = {node: speed.gbps for node, speed in speeds.items() if speed.gbps}
    return Links(
        within_node_gbps=statistics.median(speed.within_gbps for speed in speeds.values()) if speeds else None,
        between_nodes_gbps=statistics.median(by_node.values()) if by_node else None,
        node_gbps=by_node,
    )


def unmeasured(job: JobView, speeds: Speeds, nodes: list[str]) -> list[str]:
    """The nodes that get a link pod."""
    network = job.spec.network
    if job.spec.devices.max == 1 or (network.between_nodes_gbps and network.within_node_gbps):
        return []
    speeds = {node: speed for node, speed in speeds.items() if job.now - speed.time < _VALID_FOR}
    if network.between_nodes_gbps or len(nodes) == 1:
        return [] if speeds or network.within_node_gbps else nodes[:1]
    due = [node for node in nodes if node not in speeds or not speeds[node].gbps][:MOST_NODES]
    if len(due) == 1:  # it needs a peer, and a fast one hides nothing
        due.append(max((node for node in nodes if node != due[0]), key=lambda node: speeds[node].gbps or 0))
    return due


def node_speeds(ring: list[LinkReport | None]) -> list[float | None]:
    """Each node sent to the next. A transfer runs at the slower end's speed, so a node is as fast as its faster one."""
    sent = [(report and report.to_peer_gbps) or 0.0 for report in ring]
    return [max(sent[index], sent[index - 1]) or None for index in range(len(ring))]


def _name(job: JobView) -> str:
    return entry_name("links", job.owner.namespace)
