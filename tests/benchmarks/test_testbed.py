import json
import math
import os
import random
import shutil
import subprocess
import sys
from itertools import combinations, pairwise

import pytest

from benchmarks.testbed import curves, data_parallel, transfers
from benchmarks.testbed.bed import Bed, Device, Lesson
from benchmarks.testbed.curves import Point, reaching
from benchmarks.testbed.network import Network
from benchmarks.testbed.ours import hetpipe_lesson
from benchmarks.testbed.pipelining import best_cuts
from benchmarks.testbed.ranks import run_ranks
from benchmarks.testbed.records import Records
from benchmarks.testbed.timelines import minibatches_done
from benchmarks.testbed.tuning import best_rate
from tests.runtime.harness import plan_for

needs_namespaces = pytest.mark.skipif(
    not shutil.which("tc") or os.geteuid() or subprocess.run(["unshare", "--net", "true"], check=False).returncode,
    reason="network namespaces need root and iproute2",
)


def losses(*values):
    return [Point(100 * step, step, loss, 0) for step, loss in enumerate(values, start=1)]


def test_a_target_counts_as_reached_from_when_the_curve_stays_there():
    assert reaching("gpt", losses(5, 1, 4, 2, 1), -3, "samples") == 350
    assert reaching("gpt", losses(2, 1), -3, "seconds") == 1
    for curve in (losses(5, 1, 4), losses(1, math.nan), []):
        assert reaching("gpt", curve, -3, "seconds") == math.inf


@pytest.mark.parametrize("best", [1 / 64, 1, 32])
def test_the_grid_widens_until_the_best_rate_lies_inside_it(best):
    tried = []

    def curve_at(rate):
        tried.append(rate)
        return losses(abs(math.log(rate / best)))

    assert best_rate("gpt", curve_at, 1) == best
    assert min(tried) < best < max(tried) and len(tried) == len(set(tried))


def test_the_grid_moves_down_from_rates_that_all_diverge():
    assert best_rate("gpt", lambda rate: losses(1 / rate) if rate < 0.1 else [], 1) == 1 / 16


@pytest.mark.parametrize("seed", range(20))
def test_the_pipeline_peers_get_the_best_cuts(seed):
    draw = random.Random(seed)
    seconds, speeds = [draw.random() for _ in range(8)], [draw.uniform(1, 3) for _ in range(4)]

    def slowest(cuts):
        return max(sum(seconds[a:b]) / speed for (a, b), speed in zip(pairwise(cuts), speeds, strict=True))

    best = min(slowest((0, *inner, 8)) for inner in combinations(range(1, 8), 3))
    assert slowest(best_cuts(seconds, speeds)[1]) == pytest.approx(best)


def test_a_recorded_measurement_is_not_made_again(tmp_path):
    assert Records(tmp_path / "records").get(["a", 1], lambda: (1, 2)) == [1, 2]
    assert Records(tmp_path / "records").get(["a", 1], lambda: 3) == [1, 2]
    assert Records(tmp_path / "records").get(["a", 2], lambda: 3) == 3


@needs_namespaces
def test_the_network_counts_what_crosses_nodes_and_leaves_nothing_behind():
    send = "import socket; [socket.socket(type=socket.SOCK_DGRAM).sendto(bytes(1000), ({!r}, 9)) for _ in range(5)]"
    with Network(["a", "b"]).built() as network:
        network.shape(1e9)
        python = ["ip", "netns", "exec", network.namespace("a"), sys.executable, "-c"]
        subprocess.run([*python, send.format(network.address("a"))], check=True)
        assert network.sent_bytes() < 5000
        subprocess.run([*python, send.format(network.address("b"))], check=True)
        assert network.sent_bytes() >= 5000
    assert network.namespace("") not in subprocess.check_output(["ip", "netns"], text=True)


def test_only_minibatches_that_end_in_the_stretch_count(tmp_path):
    spans = [("backward", 0.5, 1.5), ("forward", 1.5, 2), ("backward", 2, 2.5), ("backward", 2.5, 3.5)]
    lines = [
        json.dumps({"name": name, "ts": began * 1e6, "dur": (ended - began) * 1e6}) for name, began, ended in spans
    ]
    (tmp_path / "stage.jsonl").write_text("\n".join([*lines, '{"name": "back']))
    (tmp_path / "history.jsonl").write_text('{"samples": 4}\n')
    assert [minibatches_done(tmp_path, *stretch) for stretch in ((1, 3), (1.5, 3), (0, 4))] == [2, 1, 3]


@pytest.mark.slow
@needs_namespaces
def test_hetpipe_and_a_peer_learn_on_the_bed_and_the_link_is_timed(monkeypatch):
    monkeypatch.setattr(curves, "HELD_OUT", {"gpt": 4})
    monkeypatch.setattr(curves, "SCORED_AT_ONCE", 4)
    bed = Bed((Device("node-0"), Device("node-1")), "gpt", batch_size=2, lesson=Lesson(32, 1e-3, 0))
    spec = bed.spec()
    ours = hetpipe_lesson(bed, spec, plan_for(spec, [1, 1], wave_length=2))
    assert ours["shares"]["forward"]
    for curve in (ours["curve"], run_ranks(bed, data_parallel.ddp, [2, 2], 1)):
        assert curve[-1].samples == 32
        assert curve[-1].loss < curve[0].loss
    assert len(run_ranks(bed.but(lesson=None), transfers.transfers, 1, 2)[0]) == transfers.REPEATS
