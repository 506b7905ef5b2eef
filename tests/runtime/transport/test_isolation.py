"""Strangers on a job's ports neither join it nor stop it."""

import os
import random
import socket

import psutil

from hetpipe.launch.local.child import Child, train
from hetpipe.launch.process import Grants
from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, spec_of


def listening_ports(attempt):
    return [
        connection.laddr
        for child in attempt.children.values()
        for connection in psutil.Process(child.process.pid).net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]


def test_stray_connections_and_a_process_of_another_attempt_change_nothing(tmp_path):
    spec = spec_of(tasks.mlp, epochs=10_000)
    with launch(spec, plan_for(spec, [2, 1]), tmp_path / "job", http_port=0) as attempt:
        other = attempt.attempt.model_copy(update={"token": "earlier", "join_seconds": 3, "http_port": None})
        stranger = Child("stage-0-1", tmp_path / "stranger", train, other, "stage-0-1", Grants())
        try:
            run_until(attempt, lambda progress: progress.samples > 0)
            ports = listening_ports(attempt)
            assert len(ports) == 2 * len(attempt.children) + 1  # Gloo and HTTP each, and the store
            assert {port.ip for port in ports} == {"127.0.0.1"}
            for port in ports:
                for noise in (b"", b"GET / HTTP/1.1\r\n\r\n", bytes(64), random.Random(port.port).randbytes(999)):
                    with socket.create_connection(port) as stray:
                        stray.sendall(noise)
            idle = [socket.create_connection(port) for port in ports]
            run_until(attempt, lambda _: stranger.process.exitcode is not None)
            assert stranger.read()[0].message == "server-0 did not join within 3 s"
        finally:
            stranger.close()
        reached = attempt.progress.samples
        run_until(attempt, lambda progress: progress.samples > reached + 100)
        attempt.stop()
        assert attempt.wait().reason == "Stopped"
        for connection in idle:
            connection.close()
    assert not any(psutil.pid_exists(child.process.pid) for child in attempt.children.values())
    assert os.listdir(tmp_path / "stranger") == ["logs"]
