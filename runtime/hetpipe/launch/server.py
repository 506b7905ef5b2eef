"""Starts a server's shard, and in server 0 the coordinator."""

import threading

from hetpipe.coordinator.coordinator import Coordinator
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import ProcessMetrics, resident_bytes
from hetpipe.server.shard import Shard
from hetpipe.transport.control import Control
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, process_names


def run_server(attempt: Attempt, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics) -> None:
    server = attempt.plan.servers[process_names(attempt.plan).index(life.name)]
    metrics.watch_memory(resident_bytes, server.ram_mib, node=server.node)
    seeded = threading.Event()
    shard = Shard(mesh.chunks, life.name, attempt.plan.sync, mesh.channel("exchange"), seeded.set)
    mesh.receive("exchange", shard.handle)
    if life.name == COORDINATOR:
        Coordinator(attempt, life, mesh, metrics).run(seeded)
    else:
        control = Control(life, mesh, lambda _: None)
        seeded.wait()
        control.tell("prepared")
        threading.Event().wait()
