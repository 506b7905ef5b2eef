"""What a checkpoint asks of the plan that resumes it."""

import json
from dataclasses import dataclass

from hetpipe.checkpoint.format import WorkerLayout, layout_of
from hetpipe.checkpoint.locations import Location
from hetpipe.checkpoint.names import PLAN_FILE
from hetpipe.checkpoint.reader import Damaged, read_state
from hetpipe.reporting.settings import SPEC_FILE, settings_of
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import MergeRule, Plan, read_plan
from hetpipe_core.formats.profile import Division

PLANNED_FIELDS = ("batchSize", "precision", "frozenPrecision", "clipNorm", "devices", "plan", "sync")


@dataclass(frozen=True)
class PinnedPlan:
    """The plan of a checkpoint whose optimizer state belongs to whole stages, and so fits no other cuts."""

    plan: Plan
    settings: dict[str, object]
    """Those of `PLANNED_FIELDS` from which the plan was made."""

    def choose(self, spec: JobSpec, fresh: Plan) -> Plan:
        """Measured times vary, so a fresh plan for the same job may cut it elsewhere."""
        if _cuts(layout_of(fresh)) == _cuts(layout_of(self.plan)):
            return fresh
        changed = [field for field in PLANNED_FIELDS if settings_of(spec).get(field) != self.settings.get(field)]
        if changed:  # refused here, because starting the attempt would replace the stored plan
            raise HetPipeError(
                "the checkpoint's optimizer state belongs to whole stages, so it resumes only under the same cuts; "
                f"set spec.{changed[0]} back to what {SPEC_FILE} in its folder says"
            )
        same_model = all(
            getattr(fresh, name) == getattr(self.plan, name) for name in ("division", "layer_count", "trainable_values")
        )
        return self.plan if same_model else fresh


@dataclass(frozen=True)
class ResumePoint:
    samples_per_step: int | None
    division: Division | None
    """The division into layers to profile with. None leaves the choice to the profiler."""
    pinned: PinnedPlan | None
    rule: MergeRule | None = None


def find_resume_point(checkpoints: list[Location]) -> ResumePoint | None:
    """From the first of them that can be read."""
    for path in checkpoints:
        try:
            state = read_state(path)
        except Damaged:
            continue
        # Blocks are the profiler's first choice. A job that was cut finer may have needed that to fit, and under the
        # same cuts each worker gets its own optimizer state back. A model that was whole has no layer numbers to keep.
        was_cut = any(len(worker.last_layers) > 1 for worker in state.layout)
        division: Division | None = "operators" if was_cut and state.division == "operators" else None
        pinned = _stored_plan(path.parent.parent, state.layout) if state.optimizer_extras else None
        return ResumePoint(state.samples_per_step, division, pinned, state.rule)
    return None


def _stored_plan(folder: Location, layout: list[WorkerLayout]) -> PinnedPlan | None:
    try:
        plan = read_plan(json.loads((folder / PLAN_FILE).read_bytes()))
        settings = dict(json.loads((folder / SPEC_FILE).read_bytes()))
    except (OSError, ValueError, HetPipeError):
        return None
    return PinnedPlan(plan, settings) if layout_of(plan) == layout else None


def _cuts(layout: list[WorkerLayout]) -> set[tuple[int, ...]]:
    return {tuple(worker.last_layers[:-1]) for worker in layout}
