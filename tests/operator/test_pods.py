"""The real commands of profile and link pods, and the client that the operator asks them with."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import pytest
import torch

from hetpipe.devices import LocalCard, UnusableDevice
from hetpipe.launch.pod import profile as profile_pod
from hetpipe_core.api.manifest import parse_spec
from hetpipe_core.formats.attempt import HTTP_PORT
from hetpipe_core.formats.probing import ADDRESS_VARIABLE, LINK_PATH, PROFILE_PATH, LinkReport, Probe, Probing, Report
from hetpipe_core.formats.profile import CPU
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.profiling.links import node_speeds
from tests.apiserver import wait_for
from tests.operator.kubelet import loopback_address
from tests.operator.models import GPU, report

TASK = """
import hetpipe, torch

def task():
    return hetpipe.Task(
        model=torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)),
        data=torch.utils.data.TensorDataset(torch.randn(32, 4)),
        loss=lambda model, batch: model(batch[0]).square().mean(),
        optimizer=lambda named: torch.optim.SGD([p for _, p in named], 0.1),
    )
"""
SPEC = parse_spec({"task": "tiny:task", "batchSize": 4})
ON_GPUS = Probe(node="a", image="image", cache_name="name", resource=GPU, cards=2)


@pytest.fixture
def start(tmp_path):
    probing = Probing(token="secret", spec=SPEC, probes={"pod": Probe(node="a", image="image", cache_name="name")})
    (tmp_path / "orders.json").write_text(probing.model_dump_json())
    (tmp_path / "tiny.py").write_text(TASK)
    with ExitStack() as stack:

        def start(module):
            address = loopback_address()
            command = [sys.executable, "-m", f"hetpipe.pods.{module}", "orders.json", "pod"]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=tmp_path, env=os.environ | {ADDRESS_VARIABLE: address})
            )
            stack.callback(process.kill)
            return address, process

        yield start


def answer(address, target):
    return wait_for(lambda: ask(address, target, most_bytes=2**20, seconds=5, token="secret"), target, 180)


def test_a_profile_pod_serves_its_profile_to_the_operator_alone_and_stops_when_told(start):
    address, process = start("profile")
    profile = Report.model_validate_json(answer(address, PROFILE_PATH)).profile
    assert (profile.samples, list(profile.seconds)) == (32, [CPU])
    assert sum(layer.parameter_bytes for layer in profile.layers) == 4 * (20 + 5)
    assert ask(address, PROFILE_PATH, most_bytes=2**20, seconds=5, token="wrong") is None
    process.terminate()
    assert process.wait(30) == 0


def test_a_link_pod_measures_its_peer_and_survives_one_that_is_gone(start):
    (one, _), (two, _) = start("link"), start("link")
    alone = LinkReport.model_validate_json(answer(two, f"{LINK_PATH}?peer={loopback_address()}"))
    assert alone.to_peer_gbps is None
    assert LinkReport.model_validate_json(answer(one, f"{LINK_PATH}?peer={two}")).to_peer_gbps is not None


def test_a_ring_of_transfers_finds_the_one_slow_node():
    ring = [LinkReport(within_gbps=50, to_peer_gbps=gbps) for gbps in (10, 1, 1, 10)]
    assert node_speeds(ring) == [10, 10, 1, 10]
    assert node_speeds([None, None]) == [None, None]


@pytest.fixture
def mixed_cards(monkeypatch):
    def measure(spec, device, product, division=None):
        seconds = {product: {8: [(device.index + 1.0, 1.0)] * 6}}
        return report(product).profile.model_copy(update={"seconds": seconds})

    monkeypatch.setattr(profile_pod, "local_cards", lambda: [LocalCard(0, "Small", 8000), LocalCard(1, "Slow", 24000)])
    monkeypatch.setattr(profile_pod, "check_card", lambda *_: None)
    monkeypatch.setattr(profile_pod, "measure_profile", measure)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)


def test_mixed_cards_are_reported_as_the_slowest_with_the_memory_of_the_smallest(mixed_cards):
    found = profile_pod.measure(SPEC, ON_GPUS)
    assert (found.product, found.memory_mib, list(found.profile.seconds)) == ("Slow", 8000, ["Slow"])
    assert found.profile.cards["Slow"].memory_mib == 8000


def test_one_unusable_card_rules_out_its_node(mixed_cards, monkeypatch):
    def check_card(device, precision):
        if device.index == 1:
            raise UnusableDevice("Slow has no bf16")

    monkeypatch.setattr(profile_pod, "check_card", check_card)
    found = profile_pod.measure(SPEC, ON_GPUS)
    assert (found.profile, found.unusable, found.product) == (None, "Slow has no bf16", "Slow")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_gpu_pod_never_falls_back_to_the_cpu():
    found = profile_pod.measure(SPEC, ON_GPUS)
    assert found.profile is None
    assert torch.__version__ in found.unusable


OK = b"HTTP/1.0 200 OK\r\n"


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([OK + b"\r\nfine"], b"fine"),
        ([OK + b"\r\n" + b"x" * 101], None),
        ([OK + b"Content-Length: 9\r\n\r\ncut"], None),
        ([OK + b"\r\n", *[b"x"] * 50], None),
        ([OK, *[b"X-Slow: 1\r\n"] * 50], None),
        ([b"HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\n\r\n"], None),
        ([b"not HTTP\r\n"], None),
    ],
    ids=["whole", "too large", "cut short", "dripping body", "dripping headers", "redirect", "not HTTP"],
)
def test_a_pods_answer_is_limited_in_size_and_time(parts, expected):
    address = loopback_address()

    def respond():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.recv(4096)
            for part in parts:
                connection.sendall(part)
                time.sleep(0.1)

    with socket.create_server((address, HTTP_PORT)) as listener:
        threading.Thread(target=respond, daemon=True).start()
        assert ask(address, "/", most_bytes=100, seconds=1 if len(parts) > 1 else 30) == expected
