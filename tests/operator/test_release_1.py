"""Release 1's own code, from the git history, hands its jobs to today's operator and reads what that writes."""

import json
import subprocess
import sys

import pytest

from hetpipe_core.formats.probing import Formats
from tests.e2e.images import unpack_release_1
from tests.operator.models import report

READ = """
import json, sys
from hetpipe_core import attempt, probing
for orders in json.load(sys.stdin):
    (probing.read_probing if "probes" in orders else attempt.read_attempt)(orders)
"""


@pytest.fixture
def released(tmp_path):
    """Python's arguments for running code against release 1."""
    if not unpack_release_1(tmp_path):
        pytest.skip("this clone lacks the commit of release 1")
    paths = [str(tmp_path / folder) for folder in ("core", "operator")]
    return lambda code: ("-c", f"import sys; sys.path[:0] = {paths!r}\n{code}")


def test_running_and_waiting_jobs_go_on_with_their_pods_and_profiles(site, operator_with, released):
    old = operator_with(command=released("import runpy; runpy.run_module('hetpipe_operator', run_name='__main__')"))
    orders = []

    def measure(probe, spec):
        orders.extend(site.kubelet.orders(pod) for pod in site.list("pods") if "-profile-" in pod["metadata"]["name"])
        return report(probe.product, formats=Formats(hetpipe="0.1.0", plan=1))

    site.kubelet.report = measure
    site.add_nodes("a", gpus=1)
    site.add_claim()
    running = site.apply("a-running", output={"claimName": "results"})
    assert "specDigest" not in running.reaches("Running")["attempt"]
    waiting = site.apply("b-waiting", args={"other": True})
    waiting.waits("Queued")
    pods = {pod["metadata"]["uid"] for pod in running.pods()}

    old.stop()
    operator_with()
    waiting.until(lambda status: status.get("waiting") == "Queued: place 1, held by a-running (1)")
    running.edit(backoffLimit=5)
    assert running.until(lambda status: status["observedGeneration"] == 2)["phase"] == "Running"
    assert {pod["metadata"]["uid"] for pod in running.pods()} == pods

    site.kubelet.remove(running.pod("stage-0-0"))
    running.restarts()
    assert len(running.pods_ever("profile")) == 1
    orders.append(site.kubelet.orders(running.pod("server-0")))
    running.finish()
    waiting.reaches("Running")
    assert orders[-1]["division"] == "blocks"
    subprocess.run([sys.executable, *released(READ)], input=json.dumps(orders), text=True, check=True)
