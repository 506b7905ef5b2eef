"""Draws what each stage does in the first waves, as SVG."""

from collections.abc import Iterator

from hetpipe.reporting import wording
from hetpipe_core.formats.plan import Plan, WorkerPlan
from hetpipe_core.planner.cost.pipeline import Timing
from hetpipe_core.planner.cost.simulator import Slot, simulate
from hetpipe_core.wsp.rules import Rules

WIDTH, LABELS, ROW, GAP, AXIS = 1100, 130, 22, 10, 24
MOST_MINIBATCHES = 72
MOST_SLOTS = 20_000


def timetable(plan: Plan, workers: list[tuple[str, WorkerPlan]]) -> str:
    if plan.explanation is None:
        return ""
    rules, wave, exchange = Rules.of(plan), plan.explanation.wave_seconds, plan.explanation.exchange_seconds
    stages = sum(len(worker.stages) for _, worker in workers)
    wanted = max(3 * rules.wave_length, 12) if rules.wave_length <= 8 else 2 * rules.wave_length + rules.in_flight
    minibatches = max(1, min(wanted, MOST_MINIBATCHES, MOST_SLOTS // (2 * stages)))
    played = [simulate(_timing(worker), rules, minibatches, exchange, wave) for _, worker in workers]
    seconds = max(slot.end for slots in played for slot in slots) or 1e-6
    scale = (WIDTH - LABELS - 10) / seconds
    top, parts = AXIS, []
    for (label, worker), slots in zip(workers, played, strict=True):
        for stage in range(len(worker.stages)):
            name = f"worker {label}" if stage == 0 else ""
            parts.append(f'<text x="0" y="{top + stage * ROW + 13}">{name}</text>')
            parts.append(f'<text class="end faint" x="{LABELS - 6}" y="{top + stage * ROW + 13}">stage {stage}</text>')
        parts += (part for slot in slots for part in _draw(slot, top, scale, exchange, rules))
        top += len(worker.stages) * ROW + GAP
    for fifth in range(5):
        x = LABELS + fifth * seconds / 5 * scale
        parts.insert(0, f'<line x1="{x:.1f}" x2="{x:.1f}" y1="4" y2="{top}"/>')
        parts.append(f'<text class="faint" x="{x + 4:.1f}" y="14">{wording.duration(fifth * seconds / 5)}</text>')
    return f'<svg viewBox="0 0 {WIDTH} {top}" role="img" aria-label="Timetable of all stages">{"".join(parts)}</svg>'


def _timing(worker: WorkerPlan) -> Timing:
    forecasts = [stage.forecast for stage in worker.stages if stage.forecast]
    return Timing(
        tuple(forecast.forward_seconds for forecast in forecasts),
        tuple(forecast.backward_seconds for forecast in forecasts),
        tuple(forecast.send_seconds for forecast in forecasts[:-1]),
    )


def _draw(slot: Slot, top: int, scale: float, exchange_seconds: float, rules: Rules) -> Iterator[str]:
    direction, minibatch = slot.work
    x, y, width = LABELS + slot.start * scale, top + slot.stage * ROW, (slot.end - slot.start) * scale
    yield (
        f'<rect class="{direction}" x="{x:.1f}" y="{y}" width="{max(width - 0.5, 0.5):.1f}" height="{ROW - 5}">'
        f"<title>{direction} {minibatch}: {wording.duration(slot.end - slot.start)}</title></rect>"
    )
    if width > 7 * len(str(minibatch)) + 1:
        yield f'<text class="number" x="{x + width / 2:.1f}" y="{y + 13}">{minibatch}</text>'
    if exchange_seconds and direction == "backward" and (rules.staggered or rules.ends_wave(minibatch)):
        exchange_seconds /= rules.wave_length if rules.staggered else 1
        yield (
            f'<rect class="exchange" x="{x + width:.1f}" y="{y + ROW - 5}" width="{exchange_seconds * scale:.1f}" '
            f'height="4"><title>exchange of wave {rules.wave_of(minibatch)}</title></rect>'
        )
