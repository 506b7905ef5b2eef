"""Starts a server, and in server 0 the coordinator."""

import threading
from functools import partial

import torch

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.logs import ProcessLogs
from hetpipe.coordinator.changes import RosterArrived
from hetpipe.coordinator.coordinator import Coordinator
from hetpipe.coordinator.members import Members
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import ProcessMetrics, resident_bytes
from hetpipe.protocol import Prepared
from hetpipe.server.main import Server
from hetpipe.transport.control import Control
from hetpipe.transport.heartbeat import Heartbeat
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, process_names


def run_server(attempt: Attempt, life: Lifecycle, mesh: Mesh, heartbeat: Heartbeat, metrics: ProcessMetrics) -> None:
    planned = attempt.plan.servers[process_names(attempt.plan).index(life.name)]
    metrics.watch_memory(resident_bytes, planned.ram_mib, node=planned.node)
    mesh.join(torch.device("cpu"))
    if life.name == COORDINATOR:
        _coordinate(attempt, life, mesh, heartbeat, metrics)
        return
    control = Control(attempt, life, mesh)
    control.listen(Server(attempt, life.name, mesh, control.tell).obey)
    control.tell(Prepared())
    threading.Event().wait()


def _coordinate(attempt: Attempt, life: Lifecycle, mesh: Mesh, heartbeat: Heartbeat, metrics: ProcessMetrics) -> None:
    folder = OutputFolder(attempt)
    logs = ProcessLogs(folder)
    life.on_output, life.before_exit = partial(logs.add, life.name), logs.flush
    members = Members(attempt, mesh, heartbeat, logs.add)
    members.own_server = Server(attempt, life.name, mesh, partial(members.put, sender=COORDINATOR)).obey

    def pass_on_rosters() -> None:
        while True:
            members.put(RosterArrived(roster=life.rosters.get()))

    if attempt.elastic:
        life.spawn(pass_on_rosters)
    Coordinator(folder, life, members, metrics).run()
