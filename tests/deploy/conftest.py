import pytest

from tests.apiserver import running_api_server
from tests.deploy import ROOT


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """An API server with the CRD, and neither controllers nor an operator."""
    with running_api_server(tmp_path_factory.mktemp("kubernetes")) as server:
        server.kubectl("apply", "-f", ROOT / "crds")
        server.await_crds()
        yield server
