"""Draws what each stage does in the first waves, as SVG."""

from collections.abc import Iterator
from dataclasses import replace

from hetpipe.reporting import wording
from hetpipe_core.formats.plan import Plan, WorkerPlan
from hetpipe_core.planner.cost.exchange import fragments_of
from hetpipe_core.planner.cost.simulator import TimedPass, due_minibatches, simulate
from hetpipe_core.planner.cost.timing import Timing
from hetpipe_core.wsp.rules import Rules

WIDTH, LABELS, ROW, GAP, AXIS = 1100, 130, 22, 10, 24
MOST_MINIBATCHES = 72
MOST_MICROBATCHES = 16
MOST_PASSES = 20_000


def timetable(plan: Plan, workers: list[tuple[str, WorkerPlan]]) -> str:
    if plan.explanation is None:
        return ""
    fragments = fragments_of(plan.sync, plan.trainable_values, len(plan.servers)).number
    wave, exchange = plan.explanation.wave_seconds, plan.explanation.exchange_seconds / fragments
    dues = due_minibatches(plan.sync.wave_length, fragments) if exchange else set()
    minibatches = _minibatches_to_draw(plan, [worker for _, worker in workers])
    rules = [replace(Rules.of(plan), microbatches=worker.microbatches) for _, worker in workers]
    timings = [timing_of(worker) for _, worker in workers]
    most_passes = MOST_PASSES // len(workers)
    played = [
        simulate(timing, own_rules, minibatches, exchange, wave, fragments)[:most_passes]
        for timing, own_rules in zip(timings, rules, strict=True)
    ]
    seconds = max(timed.end for passes in played for timed in passes) or 1e-6
    scale = (WIDTH - LABELS - 10) / seconds
    top, parts = AXIS, []
    for index, (label, worker) in enumerate(workers):
        for stage in range(len(worker.stages)):
            name, y = f"worker {label}" if stage == 0 else "", top + stage * ROW + 13
            parts.append(f'<text x="0" y="{y}">{name}</text>')
            parts.append(f'<text class="end faint" x="{LABELS - 6}" y="{y}">stage {stage}</text>')
        for timed in played[index]:
            parts += _draw(timed, top, scale, exchange, dues, rules[index], timings[index])
        top += len(worker.stages) * ROW + GAP
    for fifth in range(5):
        x = LABELS + fifth * seconds / 5 * scale
        parts.insert(0, f'<line x1="{x:.1f}" x2="{x:.1f}" y1="4" y2="{top}"/>')
        parts.append(f'<text class="faint" x="{x + 4:.1f}" y="14">{wording.duration(fifth * seconds / 5)}</text>')
    return f'<svg viewBox="0 0 {WIDTH} {top}" role="img" aria-label="Timetable of all stages">{"".join(parts)}</svg>'


def timing_of(worker: WorkerPlan) -> Timing:
    """The times of single passes, from the plan's times for a whole minibatch."""
    forecasts, parts = [stage.forecast for stage in worker.stages if stage.forecast], worker.microbatches
    updates = tuple(forecast.update_seconds for forecast in forecasts)
    return Timing(
        forward=tuple(forecast.forward_seconds / parts for forecast in forecasts),
        backward=tuple((forecast.backward_seconds - forecast.update_seconds) / parts for forecast in forecasts),
        send=tuple(forecast.send_seconds / parts for forecast in forecasts[:-1]),
        microbatches=parts,
        updates=updates if any(updates) else (),
    )


def _minibatches_to_draw(plan: Plan, workers: list[WorkerPlan]) -> int:
    """Two or three waves, if their passes can be told apart."""
    length = plan.sync.wave_length
    wanted = max(3 * length, 12) if length <= 8 else 2 * length + plan.in_flight
    parts = max(worker.microbatches for worker in workers)
    if parts > 1:
        wanted = min(wanted, max(2, MOST_MICROBATCHES // parts) if parts <= 4 * MOST_MICROBATCHES else 1)
    passes = sum(2 * len(worker.stages) * worker.microbatches for worker in workers)
    return max(1, min(wanted, MOST_MINIBATCHES, MOST_PASSES // passes))


def _draw(
    timed: TimedPass, top: int, scale: float, exchange: float, dues: set[int], rules: Rules, timing: Timing
) -> Iterator[str]:
    direction, microbatch = timed.work
    minibatch, part = rules.minibatch_of(microbatch), (microbatch - 1) % rules.microbatches + 1
    number = f"{minibatch}.{part}" if rules.microbatches > 1 else str(minibatch)
    seconds, x, y = timed.end - timed.start, LABELS + timed.start * scale, top + timed.stage * ROW
    yield _box(direction, x, y, seconds * scale, ROW - 5, f"{direction} {number}: {wording.duration(seconds)}")
    if seconds * scale > 7 * len(number) + 1:
        yield f'<text class="number" x="{x + seconds * scale / 2:.1f}" y="{y + 13}">{number}</text>'
    if direction == "forward" or part < rules.microbatches:
        return
    x += seconds * scale
    if timing.updates:
        seconds = timing.updates[timed.stage]
        yield _box("update", x, y, seconds * scale, ROW - 5, f"optimizer step {minibatch}: {wording.duration(seconds)}")
        x += seconds * scale
    if (minibatch - 1) % rules.wave_length + 1 in dues:
        yield _box("exchange", x, y + ROW - 5, exchange * scale, 4, f"exchange of wave {rules.wave_of(minibatch)}")


def _box(kind: str, x: float, y: int, width: float, height: int, title: str) -> str:
    size = f'width="{max(width - 0.5, 0.5):.1f}" height="{height}"'
    return f'<rect class="{kind}" x="{x:.1f}" y="{y}" {size}><title>{title}</title></rect>'
