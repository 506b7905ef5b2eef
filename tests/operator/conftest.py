import json

import pytest

from tests.apiserver import running_api_server
from tests.operator.installation import OperatorProcess, install_chart
from tests.operator.kueue import install_kueue_api
from tests.operator.site import Site
from tests.operator.streams import Streams

HOME = "hetpipe-system"
SCRAPERS = [{"namespaceSelector": {"matchLabels": {"team": "monitoring"}}}]
BRISK = {"progress_seconds": 0.5, "patience_seconds": 2, "retry_seconds": 0.5}


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with running_api_server(tmp_path_factory.mktemp("kubernetes")) as server:
        server.operator_kubeconfig = install_chart(server, HOME, "--set=networkPolicy.enabled=true")
        install_kueue_api(server)
        server.start_controllers()
        yield server


@pytest.fixture(scope="package")
def make_operator(server):
    def make(name, **settings):
        settings = BRISK | {"pod_name": name, "network_policy_peers": json.dumps(SCRAPERS)} | settings
        return OperatorProcess(server.operator_kubeconfig, HOME, server.folder / f"{name}.log", **settings)

    return make


@pytest.fixture(scope="package")
def shared_operator(make_operator):
    operator = make_operator("operator", lease_seconds=60)
    yield operator
    operator.stop()


@pytest.fixture
def operator(shared_operator):
    """Running and leading. Any test fails during which it met an error, such as one from RBAC."""
    if shared_operator.process is None or shared_operator.process.poll() is not None:
        shared_operator.start().await_leading()
    start = shared_operator.log.stat().st_size
    yield shared_operator
    logged = shared_operator.log.read_bytes()[start:].decode()
    print(logged)
    assert " ERROR " not in logged
    assert "cannot record an event" not in logged or "being terminated" in logged


@pytest.fixture
def site(server, operator):
    site = Site(server)
    yield site
    site.close()


@pytest.fixture
def streams(server, tmp_path):
    streams = Streams(server, tmp_path / "volume")
    yield streams
    streams.stop()


@pytest.fixture
def operator_with(operator, make_operator):
    """Replaces the shared operator by one with other settings, for one test."""
    started = []

    def start(**settings):
        operator.stop()
        started.append(make_operator("operator", **settings).start().await_leading())
        return started[-1]

    yield start
    for other in started:
        other.stop()
