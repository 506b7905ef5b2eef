"""What is left of the earlier tests' jobs once HetPipe is gone."""

import pytest

from tests.apiserver import wait_for
from tests.e2e.cluster import RELEASE

pytestmark = pytest.mark.e2e


def test_uninstall_keeps_jobs_and_deleting_them_keeps_only_the_claim(cluster):
    cluster.helm("uninstall", RELEASE, "--wait")
    assert cluster.operators() == {}
    assert {job["status"]["phase"] for job in cluster.get("hpj")["items"]} == {"Succeeded"}
    cluster.kubectl("delete", "hpj", "--all", "--timeout=2m")

    def left():
        kinds = "pods,statefulsets,services,configmaps,networkpolicies"
        return cluster.kubectl("get", kinds, "--selector=app.kubernetes.io/managed-by=hetpipe", "--output=name").split()

    wait_for(lambda: not left(), lambda: f"the garbage collector to remove {left()}", 180)
    assert cluster.get("pvc", "results")["status"]["phase"] == "Bound"
