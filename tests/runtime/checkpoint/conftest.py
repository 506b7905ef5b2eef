import pytest

from tests.s3 import new_url, running_s3


@pytest.fixture(scope="package")
def s3_server(tmp_path_factory):
    with running_s3(tmp_path_factory.mktemp("s3")) as relay:
        yield relay


@pytest.fixture
def relay(s3_server):
    yield s3_server
    s3_server.restore()


@pytest.fixture
def url(relay):
    return new_url()


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    """Where an output folder may be made, as text."""
    return str(tmp_path / "out") if request.param == "disk" else request.getfixturevalue("url")
