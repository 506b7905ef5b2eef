import pytest

from tests.operator.models import elastic_report


@pytest.fixture
def site(site):
    """Its jobs' images take rosters."""
    site.kubelet.report = elastic_report
    return site
