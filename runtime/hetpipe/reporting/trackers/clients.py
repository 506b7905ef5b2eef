"""Speaks to each tracker through its own library. Every curve has the number of samples as its x axis."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from hetpipe.reporting.rows import Row, kind_of, scalars
from hetpipe.reporting.settings import flat_settings
from hetpipe.reporting.trackers.setup import TrackerSetup


class TrackerClient(Protocol):
    def add(self, rows: dict[int, Row]) -> None:
        """Deliver those of the rows that the tracker lacks. A key is the row's index in the history."""

    def close(self, last_event: str | None) -> None:
        """`last_event` tells how the attempt ended."""


class TensorBoardClient:
    """Writes one event file for each attempt. Its first event makes TensorBoard forget the waves that were lost."""

    def __init__(self, setup: TrackerSetup) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        shared = os.environ.get("TENSORBOARD_LOGGING_DIR")
        own = Path(setup.folder, "tensorboard")
        self._writer = EventFileWriter(f"{shared}/{setup.job}-{setup.run_id}" if shared else str(own))
        self._first_row = setup.resumed_rows
        self._restart_step: int | None = 0

    def add(self, rows: dict[int, Row]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from tensorboard.compat.proto.summary_pb2 import Summary

        for index, row in rows.items():
            step = int(row["samples"])
            if index < self._first_row:
                self._restart_step = step + 1
                continue
            if self._restart_step is not None:
                restart = SessionLog(status=SessionLog.START)
                self._writer.add_event(Event(wall_time=time.time(), step=self._restart_step, session_log=restart))
                self._restart_step = None
            if values := [Summary.Value(tag=name, simple_value=value) for name, value in scalars(row).items()]:
                self._writer.add_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))
        self._writer.flush()

    def close(self, last_event: str | None) -> None:
        self._writer.close()


class MlflowClient:
    """Finds the job's run by a tag. Two further tags say how far its waves and evaluations have been delivered."""

    RUN_TAG = "hetpipe.run"

    def __init__(self, setup: TrackerSetup) -> None:
        import mlflow

        self._client = mlflow.MlflowClient()
        self._run_id = os.environ.get("MLFLOW_RUN_ID") or self._find_or_create_run(setup)
        self._client.update_run(self._run_id, status="RUNNING")
        stored = self._client.get_run(self._run_id).data
        self._delivered = {kind: int(stored.tags.get(f"hetpipe.{kind}", -1)) for kind in ("wave", "evaluation")}
        # MLflow refuses to change a parameter, and `epochs` may rise between attempts.
        settings = {_mlflow_name(name): value[:6000] for name, value in flat_settings(setup.config)}
        new = [mlflow.entities.Param(name, value) for name, value in settings.items() if name not in stored.params]
        self._client.log_batch(self._run_id, params=new, synchronous=True)

    def _find_or_create_run(self, setup: TrackerSetup) -> str:
        experiment = os.environ.get("MLFLOW_EXPERIMENT_ID")
        if experiment is None:
            name = os.environ.get("MLFLOW_EXPERIMENT_NAME", "Default")
            found = self._client.get_experiment_by_name(name)
            experiment = found.experiment_id if found else self._client.create_experiment(name)
        runs = self._client.search_runs([experiment], f"tags.`{self.RUN_TAG}` = '{setup.run_id}'")
        tags = {self.RUN_TAG: setup.run_id}
        run = runs[0] if runs else self._client.create_run(experiment, run_name=setup.job, tags=tags)
        return str(run.info.run_id)

    def add(self, rows: dict[int, Row]) -> None:
        from mlflow.entities import Metric, RunTag

        now, metrics, delivered = int(time.time() * 1000), [], dict(self._delivered)
        for row in rows.values():
            kind, step = kind_of(row), int(row["samples"])
            if kind != "event" and step > delivered[kind]:
                delivered[kind] = step
                metrics += [Metric(_mlflow_name(name), value, now, step) for name, value in scalars(row).items()]
        if metrics:
            self._client.log_batch(self._run_id, metrics=metrics, synchronous=True)
            tags = [RunTag(f"hetpipe.{kind}", str(step)) for kind, step in delivered.items()]
            self._delivered = delivered
            self._client.log_batch(self._run_id, tags=tags, synchronous=True)

    def close(self, last_event: str | None) -> None:
        status = {"finished": "FINISHED", "patience": "FINISHED", "stopped": "KILLED"}.get(last_event or "", "FAILED")
        self._client.set_terminated(self._run_id, status)


class WandbClient:
    """W&B's own step is the row's index, so a resumed run knows which rows it has."""

    def __init__(self, setup: TrackerSetup) -> None:
        import wandb

        self._run = wandb.init(
            id=os.environ.get("WANDB_RUN_ID", setup.run_id),
            name=os.environ.get("WANDB_NAME", setup.job),
            project=os.environ.get("WANDB_PROJECT", "hetpipe"),
            dir=os.environ.get("WANDB_DIR", setup.folder),
            resume="allow",
            config=setup.config,
            allow_val_change=True,
            # What W&B would gather by itself describes this process, and not the training.
            settings=wandb.Settings(console="off", x_disable_stats=True, x_disable_meta=True),
        )
        self._run.define_metric("*", step_metric="samples")
        self._next_row = setup.resumed_rows if self._run.offline else self._run.step

    def add(self, rows: dict[int, Row]) -> None:
        for index, row in rows.items():
            if index >= self._next_row and (values := scalars(row)):
                self._run.log({"samples": row["samples"], "seconds": row["seconds"], **values}, step=index, commit=True)
                self._next_row = index + 1

    def close(self, last_event: str | None) -> None:
        self._run.finish(exit_code=int(last_event not in ("finished", "patience", "stopped")))


CLIENTS: dict[str, Callable[[TrackerSetup], TrackerClient]] = {
    "tensorboard": TensorBoardClient,
    "mlflow": MlflowClient,
    "wandb": WandbClient,
}


def _mlflow_name(name: str) -> str:
    """MLflow takes a name for a path, and refuses a whole batch for one such as `metrics/pass@1`."""
    parts = (re.sub(r"[^\w.\- ]|^\.*$", "_", part) for part in name[:240].split("/"))
    return "/".join(parts)
