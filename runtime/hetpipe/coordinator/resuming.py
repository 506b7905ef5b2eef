"""Hands a checkpoint to the stages, whatever plan wrote it."""

from hetpipe.checkpoint.format import EMA, OPTIMIZER, WEIGHTS, layout_of, parts
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.protocol import Begin, Part, Ready
from hetpipe.stage.optimizer_state import stage_key
from hetpipe.transport.link import Link
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan, WorkerPlan


def own_place(saved: SavedCheckpoint, plan: Plan | None, worker: int) -> int:
    """Under the plan that wrote the checkpoint a worker gets its own state back, and otherwise the first worker's."""
    if plan is None or worker not in plan.workers_by_number:
        return 0
    same = (saved.state.division, saved.state.layout) == (plan.division, layout_of(plan))
    return plan.place_of(worker) if same else 0


def send_checkpoint(saved: SavedCheckpoint, place: int, ready: Ready, begin: Begin, link: Link) -> None:
    """The stage gets the optimizer state of the worker in this place, if that was saved."""
    state = saved.state
    extras = state.optimizer_extras or [{} for _ in state.optimizers]
    worker = place if state.optimizers[place] or extras[place] else 0
    by_name = {name: state.optimizers[worker][name] for name in ready.trainable if name in state.optimizers[worker]}
    extra = extras[worker].get(key := stage_key(ready.trainable))
    held = {*ready.tensors, *ready.borrowed}
    averaged = (*ready.changing, *ready.trainable) if ready.keeps_ema else ()
    keys = {WEIGHTS + name for name in held} | {EMA + name for name in averaged}
    prefixes = tuple(f"{OPTIMIZER}{worker}/{name}/" for name in (*by_name, key))
    for part in parts(saved.tensors(lambda key: key in keys or key.startswith(prefixes))):
        link.send(Part(tensors=part), "checkpoint")
        link.flush()
    restored = {
        "optimizer": by_name,
        "optimizer_extra": extra,
        "sources": {name: source for name, source in state.sources.items() if name in held},
        "loss_scale": state.loss_scales[place],
    }
    link.send(begin.model_copy(update=restored))


def check_cuts_kept(saved: SavedCheckpoint, number: int, worker: WorkerPlan, stages: list[Ready]) -> None:
    """Optimizer state that belongs to no parameter suits only a stage with the very same weights."""
    wanted = set(next(iter(saved.state.optimizer_extras), {}))
    if not wanted <= {stage_key(stage.trainable) for stage in stages}:
        was, now = saved.state.layout[0].last_layers, [stage.last_layer for stage in worker.stages]
        raise HetPipeError(
            f"cannot resume from {saved.path}: Task.optimizer keeps state that belongs to no parameter, so it "
            f"needs the same cuts. Its stages ended at layers {was}, and worker {number}'s now end at {now}; "
            "plan on the same cards again, or have Task.optimizer return a list of plain optimizers"
        )
