"""`hetpipe logs` through a real API server, as a user with the `edit` role."""

import threading

import pytest
from aiohttp import web

from hetpipe.cli import logs, main
from tests.apiserver import wait_for
from tests.operator import test_fetch
from tests.operator.streams import Streams
from tests.operator.test_fetch import FOLDER

job = test_fetch.job


@pytest.fixture
def streams(server, tmp_path):
    """A kubelet whose pods have all printed `lines`. It ends every stream at once, as if it had broken."""

    class WithLogs(Streams):
        async def _logs(self, request):
            assert request.query["timestamps"] == "true"
            stamped = [f"2030-01-01T00:00:00.{index:09}Z {line}\n" for index, line in enumerate(self.lines)]
            return web.Response(text="".join(stamped[-int(request.query.get("tailLines", 0)) :]))

    streams = WithLogs(server, tmp_path / "volume")
    streams.lines = ["first", "10%\r\x1b[32m100%\x1b[0m \x1b[2J"]
    yield streams
    streams.stop()


def test_a_job_shows_its_story_and_its_pods_output_and_then_what_was_stored(site, streams, job, capsys):
    def printed(*flags):
        assert main(["logs", "job", "-n", site.name, *flags]) == 0
        return capsys.readouterr().out

    live = printed()
    assert "job is Running" in live and "server-0  | first\n" in live and "stage-0-0 | 100% \\x1b[2J\n" in live
    narrow = printed("--process=stage-*", "--tail=1")
    assert "server-0  |" not in narrow and "first" not in narrow and "100%" in narrow

    (streams.volume / FOLDER / "logs").mkdir()
    (streams.volume / FOLDER / "logs/stage-0-0.log").write_text("kept\n")
    job.finish()
    wait_for(lambda: not job.pods("stage") and not job.pods("server"), "the pods to go")
    stored = printed("-f")
    assert "job is Succeeded" in stored and stored.endswith("stage-0-0 | kept\n")
    events = [line.split()[1] for line in stored.splitlines() if line[:4].isdigit()]
    assert len(events) == len(job.events()) > 1 and events[-1] == "Succeeded:"


def test_following_prints_each_line_once_through_a_restart(site, streams, job, capsys, monkeypatch):
    monkeypatch.setattr(logs, "POLL_SECONDS", 0.2)
    command = ["logs", "job", "-f", "-n", site.name, "--process=stage-0-0"]
    follower, seen = threading.Thread(target=main, args=(command,), daemon=True), []

    def count(text):
        seen.append(capsys.readouterr().out)
        return "".join(seen).count(text)

    follower.start()
    wait_for(lambda: count("| first"), "the first line")
    streams.lines.append("later")
    wait_for(lambda: count("| later"), "a later line")
    assert count("| first") == 1
    job.end("stage-0-0", "UserCode", message="ValueError: odd", traceback="  File task.py, line 7\n")
    job.reaches("Running", attempt=job.status["attempt"]["number"] + 1)
    wait_for(lambda: count("| later") == 2, "the next attempt's lines")
    job.finish()
    follower.join(60)
    assert not follower.is_alive()
    assert (count("| first"), count("File task.py, line 7"), count("job is Succeeded")) == (2, 1, 1)
