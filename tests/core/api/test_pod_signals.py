import pytest

from hetpipe_core.api.pod_template import with_defaults


@pytest.mark.parametrize(
    ("spec", "shared"), [({}, True), ({"hostPID": True}, False), ({"shareProcessNamespace": False}, False)]
)
def test_the_command_is_not_process_1_so_an_early_sigterm_ends_it(spec, shared):
    assert with_defaults({"spec": spec})["spec"]["shareProcessNamespace"] is shared
