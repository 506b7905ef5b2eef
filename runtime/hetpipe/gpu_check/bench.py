"""Profiles, plans and trains the checks' jobs as `hetpipe run` does, with all their stages on one device."""

import json
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple
from unittest import mock

import torch
from safetensors.torch import load_file
from torch import Tensor

from hetpipe.gpu_check.plain_loop import train_plainly
from hetpipe.heap import return_free_memory
from hetpipe.launch.local.inputs import measure_here, shared_by, this_machine
from hetpipe.launch.local.launcher import LocalAttempt, cards_of
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec, PlanPins
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.profile import Profile
from hetpipe_core.planner import make_plan
from hetpipe_core.record import Record

JOB_SECONDS = 180
"""A job that takes longer is taken to hang."""
DELAY_VARIABLE = "HETPIPE_LINK_DELAY_SECONDS"
DELAY_SECONDS = 0.01


class CheckResult(Record):
    """One row of the table."""

    subject: str
    value: float | str
    aim: str
    met: bool | None
    """None where there is nothing to judge, as for a speed on the CPU."""


class Trained(NamedTuple):
    weights: dict[str, Tensor]
    summary: dict[str, Any]


class Bench:
    """On the CPU, everything runs small."""

    _profiles: ClassVar[dict[str, Profile]] = {}
    """Checks that train the same model share its profile."""

    def __init__(self, device: torch.device, scratch: Path) -> None:
        self.device, self.small = device, device.type == "cpu"
        self._scratch = scratch

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._scratch))

    def spec(self, task: Callable[..., Task], workers: int, stages: int, **fields: Any) -> JobSpec:
        """`fields` are the manifest's. Unless they say otherwise, the job is synchronous."""
        devices = {"kind": "cpu"} if self.small else {"kind": "gpu", "stagesPerCard": workers * stages}
        defaults = {"batchSize": 8, "shuffle": False, "sync": {"mode": "synchronous", "waveLength": 2}}
        pins = {"workers": workers, "stagesPerWorker": stages, "batchBySpeed": False, **fields.pop("plan", {})}
        name = f"{task.__module__}:{task.__name__}"
        return JobSpec.model_validate({"task": name, "devices": devices, "plan": pins, **defaults, **fields})

    def plan(self, spec: JobSpec) -> Plan:
        arguments = {name: value for name, value in spec.args.items() if name not in ("probe", "exhaust")}
        key = json.dumps([spec.task, arguments, spec.batch_size, spec.precision, spec.devices.kind])
        if key not in self._profiles:
            self._profiles[key] = measure_here(spec.model_copy(update={"args": arguments, **self._alone(spec)}))
            self._give_back_memory()
        profile = shared_by(self._profiles[key], spec.devices.stages_per_card)
        return make_plan(spec, this_machine(spec), profile)

    def attempt(self, spec: JobSpec, plan: Plan, out: Path, delays: bool = False) -> Outcome:
        """With `delays`, links and side streams lag at random, so that a missing wait gives wrong weights."""
        attempt = LocalAttempt(spec, plan, out, cards_of(spec, plan), job="gpu-check", owner="gpu-check")
        deadline = time.monotonic() + JOB_SECONDS
        with mock.patch.dict(os.environ, {DELAY_VARIABLE: str(DELAY_SECONDS)} if delays else {}), attempt:
            while (outcome := attempt.poll(0.1)) is None:
                if time.monotonic() > deadline:
                    raise HetPipeError(f"a job of {spec.task} did not end within {JOB_SECONDS} s")
        return outcome

    def train(self, spec: JobSpec, plan: Plan, out: Path | None = None, delays: bool = False) -> Trained:
        out = out or self.folder()
        outcome = self.attempt(spec, plan, out, delays)
        if outcome.reason != "Succeeded":
            raise HetPipeError(f"{outcome.process} ended as {outcome.reason}: {outcome.message}\n{outcome.traceback}")
        return Trained(load_file(out / "model.safetensors"), json.loads((out / "summary.json").read_text()))

    def train_plainly(self, spec: JobSpec, plan: Plan) -> dict[str, Tensor]:
        if not self.small:
            torch.cuda.reset_peak_memory_stats(self.device)
        weights = train_plainly(spec, self.device, plan.sync.samples_per_wave)
        self._give_back_memory()
        return weights

    @staticmethod
    def _alone(spec: JobSpec) -> dict[str, Any]:
        """One profile serves jobs of any shape, so it is measured with no pins and a card to itself."""
        return {"plan": PlanPins(), "devices": spec.devices.model_copy(update={"stages_per_card": None})}

    def _give_back_memory(self) -> None:
        return_free_memory()
        if not self.small:
            torch.cuda.empty_cache()
