import os
import shutil
import sys
from contextlib import ExitStack

import pytest
import yaml

from tests.deploy import ROOT
from tests.e2e.cluster import NAMESPACE, OPERATOR, OPERATOR_NAMESPACE, RELEASE, Cluster


@pytest.fixture(scope="package")
def cluster():
    """HetPipe is installed, and both of the test's namespaces enforce the restricted Pod Security level."""
    if not (os.environ.get("E2E_KUBECONFIG") and os.environ.get("REGISTRY")):
        pytest.fail("run `make e2e`; for a cluster of your own, set E2E_KUBECONFIG and REGISTRY", pytrace=False)
    cluster = Cluster(os.environ["E2E_KUBECONFIG"], os.environ["REGISTRY"], os.environ.get("TAG", ""))
    if cluster.get("deployments", "--all-namespaces", f"--selector={OPERATOR}")["items"]:
        pytest.fail("this cluster already has a HetPipe operator, and the tests install their own", pytrace=False)
    with ExitStack() as cleanup:
        for namespace in (OPERATOR_NAMESPACE, NAMESPACE):
            cluster.kubectl("create", "namespace", namespace)
            cleanup.callback(cluster.kubectl, "delete", "namespace", namespace, "--timeout=5m")
            cluster.kubectl("label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted")
        cleanup.callback(cluster.helm, "uninstall", RELEASE, "--ignore-not-found")
        cluster.release("install")
        yield cluster


@pytest.fixture(scope="package")
def project(cluster, tmp_path_factory):
    """A user's folder. None of it is in an image: its task and data are in a ConfigMap."""
    folder = shutil.copytree(ROOT / "examples/cluster/own-model", tmp_path_factory.mktemp("user") / "project")
    (folder / "table.csv").write_text(cluster.run(sys.executable, folder / "write_table.py"))
    files = (f"--from-file={folder / name}" for name in ("my_task.py", "table.csv"))
    cluster.kubectl("create", "configmap", "my-task", *files)
    return folder


@pytest.fixture(scope="package")
def manifest(project):
    """Gives the user's job under a name, with other fields. It has no output, and trains until it is edited."""

    def manifest(name, **fields):
        job = yaml.safe_load((project / "job.yaml").read_text())
        del job["spec"]["output"]
        return job | {"metadata": {"name": name}, "spec": job["spec"] | {"epochs": 100_000} | fields}

    return manifest


@pytest.fixture(autouse=True)
def report_a_failure(cluster, request):
    failures = request.session.testsfailed
    yield
    if request.session.testsfailed > failures:
        print(cluster.report())
