"""Joins an attempt and plays one process's part in it."""

import math
import socket
from dataclasses import dataclass

import torch

from hetpipe.devices import check_card
from hetpipe.launch.endpoint import serve_forever
from hetpipe.launch.server import run_server
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import ProcessMetrics
from hetpipe.stage.main import Stage
from hetpipe.transport.heartbeat import Heartbeat
from hetpipe.transport.mesh import Mesh, listen
from hetpipe_core.formats.attempt import Attempt, StageId, stage_plan


@dataclass(frozen=True)
class Grants:
    """What a launcher on the same machine reserves for a process. A pod has its ports and its card to itself."""

    store_listener: socket.socket | None = None
    http_listener: socket.socket | None = None
    card: int = 0


def run_process(attempt: Attempt, life: Lifecycle, grants: Grants) -> None:
    """Never returns: the lifecycle ends the process."""
    life.catch_sigterm()
    life.guard(lambda: _run(attempt, life, grants), "UserCode")


def _run(attempt: Attempt, life: Lifecycle, grants: Grants) -> None:
    metrics = ProcessMetrics(attempt, life.name)
    if attempt.http_port is not None:
        listener = grants.http_listener or listen(attempt.coordinator_host, attempt.http_port)
        life.spawn(lambda: serve_forever(listener, metrics.registry, attempt, life))
    stage = StageId.parse(life.name)
    device = _take_device(attempt, stage, grants.card)

    heartbeat = Heartbeat(attempt, life.name, life.spawn)
    life.spawn(heartbeat.watch_forever)
    mesh = Mesh(attempt, life.name, metrics, life.spawn, grants.store_listener)
    life.spawn(lambda: heartbeat.beat_forever(mesh))
    if stage is None:
        run_server(attempt, life, mesh, heartbeat, metrics)
    else:
        mesh.join(device)
        Stage(attempt, stage, device, life, mesh, metrics).run_forever()


def _take_device(attempt: Attempt, me: StageId | None, card: int) -> torch.device:
    if me is None or attempt.plan.device_kind != "gpu":
        torch.set_num_threads(1)  # profiles measure one core
        return torch.device("cpu")
    stage = stage_plan(attempt.plan, me)
    device = torch.device("cuda", card)
    check_card(device, attempt.spec.precision, stage.memory_mib)
    torch.cuda.set_device(device)
    if sharers := attempt.spec.devices.stages_per_card:
        planned = (stage.forecast.card_mib or math.inf) * 2**20 if stage.forecast else math.inf
        share = planned / torch.cuda.get_device_properties(device).total_memory
        torch.cuda.set_per_process_memory_fraction(min(1 / sharers, share), device)
    torch.set_num_threads(max(1, stage.cpu_millis // 1000))
    return device
