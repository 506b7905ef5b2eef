"""Reporting to the real libraries, checked by reading back what they stored. Nothing leaves this machine."""

import json
import os
import socket
import struct
import sys
import time

import psutil
import pytest

from hetpipe.reporting.trackers import feed, group
from hetpipe_core.errors import HetPipeError
from tests.runtime.reporting.histories import add_all, evaluation, event, open_history, wave

FIRST = [event(0, "started"), evaluation(0, 8.0, **{"pass@1": 0.25}), wave(4, 4.0), wave(8, 3.0), wave(12, 2.5)]
"""Its checkpoint is at 8 samples, so the last wave is lost."""
SECOND = [event(8, "resumed"), wave(12, 2.0), wave(16, 1.0), evaluation(16, 1.5), event(16, "finished")]


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("WANDB_", "MLFLOW_", "TENSORBOARD_"))]:
        monkeypatch.delenv(name)
    settings = {
        "WANDB_MODE": "offline",
        "WANDB_ERROR_REPORTING": "false",
        **{f"WANDB_{kind}_DIR": tmp_path / "wandb-home" for kind in ("CACHE", "CONFIG", "DATA")},
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "MLFLOW_TRACKING_URI": (tmp_path / "mlruns").as_uri(),
        "MLFLOW_EXPERIMENT_NAME": "trials",
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(group, "CLOSE_SECONDS", 200)


def report_two_attempts(out, tracker):
    warnings = []
    add_all(open_history(out, warn=warnings.append, report=[tracker]), FIRST)
    add_all(open_history(out, rows=4, warn=warnings.append, report=[tracker], epochs=2), SECOND)
    assert warnings == []


def tensorboard_curve(folder, name):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return [(point.step, point.value) for point in EventAccumulator(str(folder)).Reload().Scalars(name)]


def mlflow_runs():
    import mlflow

    client = mlflow.MlflowClient(os.environ["MLFLOW_TRACKING_URI"])
    return client, client.search_runs([client.get_experiment_by_name("trials").experiment_id])


def wandb_records(path):
    """The file is a header of 7 bytes and then a LevelDB log, which this small one keeps within its first block."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at = path.read_bytes(), 7
    assert len(content) < 32768
    while at < len(content):
        _, length, _ = struct.unpack_from("<IHB", content, at)
        yield Record.FromString(content[at + 7 : at + 7 + length])
        at += 7 + length


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_tensorboard_shows_one_curve_without_the_lost_wave(tmp_path):
    report_two_attempts(tmp_path, "tensorboard")
    assert tensorboard_curve(tmp_path / "tensorboard", "loss") == [(4, 4.0), (8, 3.0), (12, 2.0), (16, 1.0)]
    assert tensorboard_curve(tmp_path / "tensorboard", "evalLoss") == [(0, 8.0), (16, 1.5)]
    assert tensorboard_curve(tmp_path / "tensorboard", "metrics/pass@1") == [(0, 0.25)]


def test_tensorboard_files_reach_object_storage(tmp_path):
    import fsspec

    url = f"memory://bucket/{tmp_path.name}"
    add_all(open_history(url, report=["tensorboard"]), FIRST)
    fsspec.filesystem("memory").get(f"{url}/tensorboard/", f"{tmp_path}/copy/", recursive=True)
    assert tensorboard_curve(tmp_path / "copy", "loss") == [(4, 4.0), (8, 3.0), (12, 2.5)]


def test_mlflow_continues_one_run_with_no_step_twice(tmp_path):
    report_two_attempts(tmp_path / "out", "mlflow")
    client, (run,) = mlflow_runs()
    losses = [(point.step, point.value) for point in client.get_metric_history(run.info.run_id, "loss")]
    assert losses == [(4, 4.0), (8, 3.0), (12, 2.5), (16, 1.0)]  # MLflow cannot take a value back
    assert (run.info.run_name, run.info.status, run.data.params["args.lr"]) == ("demo", "FINISHED", "0.5")
    assert (run.data.metrics["evalLoss"], run.data.metrics["metrics/pass_1"]) == (1.5, 0.25)


def test_wandb_writes_both_attempts_under_one_run(tmp_path):
    report_two_attempts(tmp_path, "wandb")
    files = sorted(tmp_path.glob("wandb/offline-run-*/*.wandb"))
    assert len(files) == 2 and len({path.name for path in files}) == 1
    records = [record for path in files for record in wandb_records(path)]
    rows = [
        {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
        for record in records
    ]
    losses = [(row["samples"], row["loss"]) for row in rows if "loss" in row]
    assert losses == [(4, 4.0), (8, 3.0), (12, 2.5), (12, 2.0), (16, 1.0)]  # an offline run cannot be asked what it has
    run = next(record.run for record in records if record.HasField("run"))
    assert run.display_name == "demo"
    assert {item.key: item.value_json for item in run.config.update}["batchSize"] == "4"


def test_a_tracker_that_is_down_gives_one_warning_and_catches_up(tmp_path):
    (tmp_path / "mlruns").write_text("a file is in the store's way")
    warnings = []
    history = open_history(tmp_path / "out", warn=warnings.append, report=["mlflow"])

    def train_a_wave():
        history.add(wave(4 * (history.rows + 1), 1.0))
        return warnings

    wait_for(train_a_wave)
    (tmp_path / "mlruns").unlink()
    add_all(history, [wave(4 * (history.rows + 1), 1.0)])
    assert len(warnings) == 1 and warnings[0].startswith("the tracker mlflow failed: ")
    client, (run,) = mlflow_runs()
    assert len(client.get_metric_history(run.info.run_id, "loss")) == history.rows


def test_a_tracker_that_hangs_holds_up_no_row_and_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(feed, "SILENT_SECONDS", 0)
    monkeypatch.setattr(group, "CLOSE_SECONDS", 0.5)
    before, warnings = set(psutil.Process().children()), []
    with socket.create_server(("127.0.0.1", 0)) as silent_server:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent_server.getsockname()[1]}")
        history = open_history(tmp_path, warn=warnings.append, report=["mlflow"])
        (sender,) = set(psutil.Process().children()) - before
        history.add(wave(1, 1.0))
        with silent_server.accept()[0]:
            add_all(history, [wave(samples, 1.0) for samples in range(2, 20_001)])  # more than a pipe holds
            wait_for(lambda: not sender.is_running())
    assert len(warnings) == 1 and "mlflow has taken no row" in warnings[0]
    assert len((tmp_path / "history.jsonl").read_text().splitlines()) == 20_000


def test_a_tracker_that_dies_gives_one_warning_which_may_become_a_row(tmp_path):
    before = set(psutil.Process().children())
    history = open_history(tmp_path, warn=lambda text: history.add(event(4, "warning", text)), report=["tensorboard"])
    (sender,) = set(psutil.Process().children()) - before
    sender.kill()
    wait_for(lambda: not sender.is_running())
    add_all(history, [wave(4, 1.0), wave(8, 1.0)])
    assert history.rows == 3
    assert (tmp_path / "history.jsonl").read_text().count("tensorboard ended with status -9") == 1


def test_a_missing_extra_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(HetPipeError, match=r"install HetPipe's \[wandb\] extra"):
        open_history(tmp_path, report=["tensorboard", "wandb"])
