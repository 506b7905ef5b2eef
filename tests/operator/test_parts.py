"""The settings, the work queue, and the watch that feeds the operator."""

import subprocess
import sys

import pytest

from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import ApiError
from hetpipe_operator.kube.informer import Informer
from hetpipe_operator.kube.workqueue import Priority, WorkQueue
from hetpipe_operator.publishing import duration
from hetpipe_operator.settings import read_settings

A, B = ("team", "a"), ("team", "b")


def test_settings_come_from_the_environment_and_errors_name_the_variable():
    settings = read_settings({"HETPIPE_NAMESPACE": "home", "HETPIPE_JOB_NAMESPACES": "b, a", "HETPIPE_PORT": ""})
    assert (settings.job_namespaces, settings.port, settings.network_policy_peers) == (("a", "b"), 8080, None)
    with pytest.raises(HetPipeError, match=r"HETPIPE_NAMESPACE.*HETPIPE_NETWORK_POLICY_PEERS"):
        read_settings({"HETPIPE_NETWORK_POLICY_PEERS": "["})


def test_the_operator_imports_neither_torch_nor_the_runtime():
    code = "import sys, hetpipe_operator.__main__; print({'torch', 'hetpipe'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_key_is_with_one_thread_at_a_time_and_sweeps_go_last():
    queue = WorkQueue()
    queue.add(A, Priority.SWEEP)
    queue.add(B, Priority.NEW)
    queue.add(B, Priority.NEW)
    assert queue.take() == B
    queue.add(B, Priority.NEW)
    assert queue.take() == A
    queue.done(B)
    queue.done(A, again_in=0.01)
    assert [queue.take(), queue.take()] == [B, A]


def test_a_flood_of_new_keys_does_not_hold_up_work_under_way():
    queue = WorkQueue()
    for index in range(100):
        queue.add(("flood", str(index)), Priority.NEW)
    queue.take()
    queue.add(A, Priority.UNDER_WAY)
    assert A in (queue.take(), queue.take())


def test_what_was_deleted_while_a_watch_had_expired_is_forgotten():
    class Api:
        names = ("a", "b")

        def pages(self, at, metadata_only):
            return [{"metadata": {"resourceVersion": "1"}, "items": [{"metadata": {"name": n}} for n in self.names]}]

        def watch(self, at, version):
            return [{"type": "ERROR", "object": {"code": 410}}]

    api, seen = Api(), {}
    informer = Informer(api, "/api/v1/nodes", lambda raw: "there", seen.__setitem__)
    informer.follow()
    api.names = ("b", "c")
    informer.follow()
    assert seen == {"a": None, "b": "there", "c": "there"}


@pytest.mark.parametrize("status", [410, 429, 500, 504])
@pytest.mark.parametrize("failing", ["pages", "watch"])
def test_no_error_is_retried_without_a_growing_pause_or_before_the_server_asks(failing, status):
    class Api:
        asked = 0

        def pages(self, at, metadata_only):
            return [{"metadata": {"resourceVersion": "1"}, "items": []}]

        def fail(self, *arguments):
            raise ApiError(status, "no", self.asked)

    api = Api()
    setattr(api, failing, api.fail)
    informer = Informer(api, "/api/v1/nodes", str, print)
    assert [informer.attempt() for _ in range(5)] == [1, 2, 4, 8, 15]
    api.asked = 40
    assert informer.attempt() == 40


def test_the_time_left_is_given_in_two_units():
    assert [duration(seconds) for seconds in (0, 59, 61, 7500, 90_000)] == ["0s", "59s", "1m1s", "2h5m", "1d1h"]
