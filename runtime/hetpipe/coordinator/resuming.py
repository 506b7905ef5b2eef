"""Hands a checkpoint to the stages, whatever plan wrote it."""

from hetpipe.checkpoint.format import EMA, OPTIMIZER, WEIGHTS, layout_of, parts
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.protocol import Begin, Part, Ready
from hetpipe.stage.optimizer_state import stage_key
from hetpipe.transport.link import Link
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.formats.plan import Plan


def send_checkpoint(saved: SavedCheckpoint, plan: Plan, stage: StageId, ready: Ready, begin: Begin, link: Link) -> None:
    """Under the same plan a worker gets its own optimizer state back, if that was saved, and otherwise worker 0's."""
    state = saved.state
    extras = state.optimizer_extras or [{} for _ in state.optimizers]
    same = (state.division, state.layout) == (plan.division, layout_of(plan))
    worker = stage.worker if same and (state.optimizers[stage.worker] or extras[stage.worker]) else 0
    by_name = {name: state.optimizers[worker][name] for name in ready.trainable if name in state.optimizers[worker]}
    extra = extras[worker].get(key := stage_key(ready.trainable))
    held = {*ready.tensors, *ready.borrowed}
    keys = {WEIGHTS + name for name in held} | {EMA + name for name in ready.trainable if stage.worker == 0}
    prefixes = tuple(f"{OPTIMIZER}{worker}/{name}/" for name in (*by_name, key))
    for part in parts(saved.tensors(lambda key: key in keys or key.startswith(prefixes))):
        link.send(Part(tensors=part), "checkpoint")
        link.flush()
    restored = {
        "optimizer": by_name,
        "optimizer_extra": extra,
        "sources": {name: source for name, source in state.sources.items() if name in held},
        "loss_scale": state.loss_scales[stage.worker if same else 0],
    }
    link.send(begin.model_copy(update=restored))


def check_cuts_kept(saved: SavedCheckpoint, plan: Plan, ready: dict[str, Ready]) -> None:
    """Optimizer state that belongs to no parameter suits only a stage with the very same weights."""
    wanted = set(next(iter(saved.state.optimizer_extras), {}))
    for index, worker in enumerate(plan.workers):
        stages = [ready[str(StageId(index, stage))] for stage in range(len(worker.stages))]
        if not wanted <= {stage_key(stage.trainable) for stage in stages}:
            was, now = saved.state.layout[0].last_layers, [stage.last_layer for stage in worker.stages]
            raise HetPipeError(
                f"cannot resume from {saved.path}: Task.optimizer keeps state that belongs to no parameter, so it "
                f"needs the same cuts. Its stages ended at layers {was}, and worker {index}'s now end at {now}; "
                "plan on the same cards again, or have Task.optimizer return a list of plain optimizers"
            )
