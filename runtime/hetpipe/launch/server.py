"""Starts a server's shard, and in server 0 the coordinator."""

import threading
from functools import partial

import torch

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.logs import ProcessLogs
from hetpipe.coordinator.coordinator import Coordinator
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import ProcessMetrics, resident_bytes
from hetpipe.protocol import Prepared
from hetpipe.server.shard import Shard
from hetpipe.transport.control import Control
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, process_names


def run_server(attempt: Attempt, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics) -> None:
    if life.name == COORDINATOR:  # first, so that a folder which cannot be used is refused without waiting for others
        folder = OutputFolder(attempt)
        logs = ProcessLogs(folder)
        life.on_output, life.before_exit = partial(logs.add, life.name), logs.flush
    mesh.connect(torch.device("cpu"))
    server = attempt.plan.servers[process_names(attempt.plan).index(life.name)]
    metrics.watch_memory(resident_bytes, server.ram_mib, node=server.node)
    seeded = threading.Event()
    shard = Shard(mesh.chunks, life.name, attempt.plan.sync, mesh.channel("exchange"), seeded.set)
    mesh.receive("exchange", shard.handle)
    if life.name == COORDINATOR:
        Coordinator(folder, logs, life, mesh, metrics).run(seeded)
    else:
        control = Control(life, mesh, lambda _: None)
        seeded.wait()
        control.tell(Prepared())
        threading.Event().wait()
