import os
from contextlib import ExitStack

import pytest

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


@pytest.fixture(autouse=True)
def report_a_failure(cluster, request):
    failures = request.session.testsfailed
    yield
    if request.session.testsfailed > failures:
        print(cluster.report())
