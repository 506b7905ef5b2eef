"""The pods of a round of measurements."""

from hetpipe_core.formats.probing import Probing
from hetpipe_operator.builders.pods import Process

PROFILE_CPU_MILLIS = 250
PROFILE_RAM_MIB = 512
"""Requests, not limits: what the model needs is not known before it is measured."""


def processes(probing: Probing) -> list[Process]:
    profiles = [
        Process(
            name,
            "profile",
            probe.node,
            probe.image,
            PROFILE_CPU_MILLIS,
            probe.ram_mib or PROFILE_RAM_MIB,
            {probe.resource: probe.cards} if probe.resource else {},
        )
        for name, probe in probing.probes.items()
    ]
    return profiles + [Process(name, "link", node, None, 50, 64) for name, node in probing.link_nodes.items()]
