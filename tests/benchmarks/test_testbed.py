import json
import math
import os
import random
import shutil
import subprocess
import sys
from itertools import combinations, pairwise
from types import SimpleNamespace

import pytest

from benchmarks.testbed import transfers
from benchmarks.testbed.bed import Bed, Device, Lesson
from benchmarks.testbed.curves import Point, samples_to
from benchmarks.testbed.network import Network
from benchmarks.testbed.ours import hetpipe_lesson, weights_crossing
from benchmarks.testbed.peers.pipelining import best_cuts
from benchmarks.testbed.peers.ranks import run_ranks
from benchmarks.testbed.peers.settings import DILOCO, Peer
from benchmarks.testbed.records import ROOT, NotRecorded, Records, code_version
from benchmarks.testbed.timelines import minibatches_done
from benchmarks.testbed.tuning import best_rate, descend
from benchmarks.testbed.workload import Workload
from tests.runtime.harness import plan_for

needs_namespaces = pytest.mark.skipif(
    not shutil.which("tc") or os.geteuid() or subprocess.run(["unshare", "--net", "true"], check=False).returncode,
    reason="network namespaces need root and iproute2",
)


def losses(*values):
    return [Point(100 * step, loss) for step, loss in enumerate(values, start=1)]


def test_a_target_counts_as_reached_from_when_the_curve_stays_there():
    assert samples_to("gpt", losses(5, 1, 4, 2, 1), -3) == 350
    assert samples_to("gpt", losses(2, 1), -3) == 100
    for curve in (losses(5, 1, 4), losses(1, math.nan), []):
        assert samples_to("gpt", curve, -3) == math.inf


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


def test_read_only_records_measure_nothing(tmp_path):
    records = Records(tmp_path)
    records.get("kept", lambda: 1)
    with records.read_only():
        assert records.get("kept", lambda: 2) == 1
        with pytest.raises(NotRecorded):
            records.get("other", lambda: 2)
    assert records.get("other", lambda: 3) == 3


def test_the_version_follows_the_code_and_not_its_comments(tmp_path):
    def version(name, source):
        (tmp_path / name).write_text(source)
        return code_version(name, root=tmp_path)

    plain = version("a.py", "x = f(1)")
    assert version("b.py", '"""Why."""\nx = f(\n    1,  # one\n)') == plain
    assert version("c.py", "x = f(2)") != plain
    with pytest.raises(FileNotFoundError, match="moved"):
        code_version("moved.py", root=tmp_path)


def test_a_change_to_hetpipe_keeps_the_peers_records(tmp_path, monkeypatch):
    workload = Workload(Bed((Device("a"),), "gpt"), Records(tmp_path))

    def recorded(value, changed):
        def version(*patterns):
            return value if any(path.match(changed) for each in patterns for path in ROOT.glob(each)) else 0

        monkeypatch.setattr("benchmarks.testbed.workload.code_version", version)
        return workload.of_peers(["peer"], lambda: value), workload.of_hetpipe(["ours"], lambda: value)

    assert recorded(1, "nothing.py") == (1, 1)
    assert recorded(2, "stage/main.py") == (1, 2)
    assert recorded(3, "testbed/models.py") == (3, 3)


def test_tuning_ends_at_the_best_settings_that_diloco_allows():
    def cost(peer):
        return abs(math.log(peer.rate / 0.25)) + peer.period - peer.delay + abs(peer.outer_momentum - 0.9)

    start = Peer(DILOCO, 1.0, period=32, outer_rate=0.7, outer_momentum=0.3, delay=3)
    best = descend(start, cost)
    assert (best.rate, best.outer_momentum) == (0.25, 0.9)
    assert best.delay < best.period // 2 < 16


def test_a_weight_whose_server_is_elsewhere_crosses_once_for_each_node():
    stages = [SimpleNamespace(node=node, span=span) for node, span in (("a", (0, 10)), ("b", (0, 4)), ("a", (4, 10)))]
    servers = [SimpleNamespace(node="a", shard=[(0, 3), (8, 10)]), SimpleNamespace(node="b", shard=[(3, 8)])]
    assert weights_crossing(SimpleNamespace(stages=stages, servers=servers)) == 5 + 3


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
def test_hetpipe_learns_on_the_bed_and_the_link_is_timed():
    bed = Bed((Device("node-0"), Device("node-1")), "gpt", batch_size=8, lesson=Lesson(128, 1e-2, 0))
    spec = bed.spec(evaluation={"everyMinibatches": 8})
    first, last = hetpipe_lesson(bed, spec, plan_for(spec, [1, 1], wave_length=2))["curve"]
    assert (first.samples, last.samples) == (64, 128)
    assert last.loss < first.loss
    assert len(run_ranks(bed.but(lesson=None), transfers.transfers, 1, 2)[0]) == transfers.REPEATS
