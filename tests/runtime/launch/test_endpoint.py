"""`POST /v1/roster` on a port of this test's own."""

import http.client
import threading

import pytest
from prometheus_client import CollectorRegistry

from benchmarks.planner.cases import cluster, job
from hetpipe.launch import endpoint
from hetpipe.lifecycle import Lifecycle
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.roster import ROSTER_PATH, Roster
from hetpipe_core.http_server import open_port
from hetpipe_core.planner import make_plan
from tests.core.planner.models import chain

TOKEN = {"Authorization": "Bearer secret"}


@pytest.fixture(scope="module")
def roster():
    return Roster(revision=3, plan=make_plan(job(4), cluster([("fast", 8000, 1)]), chain()), lost=["stage-1-0"])


def serve(roster, name="server-0", elastic=True):
    """Returns the rosters that arrive, and a function that posts one and gives the status."""
    fields = {"job": "a", "owner": "a", "coordinator_host": "127.0.0.1", "join_seconds": 1, "output_dir": ""}
    attempt = Attempt(token="secret", spec=job(4), plan=roster.plan, elastic=elastic, **fields)
    life, listener = Lifecycle(name, print, print), open_port("127.0.0.1", 0)
    arguments = listener, CollectorRegistry(), attempt, life
    threading.Thread(target=endpoint.serve_forever, args=arguments, daemon=True).start()

    def post(body, headers=TOKEN):
        connection = http.client.HTTPConnection(*listener.getsockname(), timeout=30)
        try:
            connection.request("POST", ROSTER_PATH, body, headers)
            return connection.getresponse().status
        finally:
            connection.close()

    return life.rosters, post


def test_a_roster_with_the_token_arrives_and_few_may_wait(roster):
    arrived, post = serve(roster)
    statuses = [post(roster.model_dump_json()) for _ in range(endpoint.MOST_WAITING_ROSTERS + 1)]
    assert statuses == [204] * endpoint.MOST_WAITING_ROSTERS + [503]
    assert arrived.get_nowait() == roster


def test_anything_else_is_refused(roster):
    arrived, post = serve(roster)
    body = roster.model_dump_json()
    assert [post(body, headers) for headers in ({}, {"Authorization": "Bearer wrong"})] == [403, 403]
    assert post("", TOKEN | {"Content-Length": str(endpoint.MOST_ROSTER_BYTES + 1)}) == 413
    assert post("", TOKEN | {"Content-Length": "-1"}) == 411
    later = body.replace('"formatVersion":1', '"formatVersion":99', 1)
    bodies = ["", "[]", "[" * 10**5, '{"formatVersion": 1}', '{"formatVersion": 1, "plan": 3}', b"\xff", later]
    assert {post(each) for each in bodies} == {400}
    assert arrived.empty()


@pytest.mark.parametrize("process", [{"name": "stage-0-0"}, {"elastic": False}])
def test_only_server_0_of_an_elastic_attempt_takes_one(roster, process):
    assert serve(roster, **process)[1](roster.model_dump_json()) == 404
