"""A plan as one HTML page, with no script and nothing to download."""

from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files

from hetpipe.reporting import wording
from hetpipe.reporting.timetable import timetable
from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan

MOST_WORKERS = 32


def render_page(name: str, plan: Plan) -> str:
    return document(f"{name}: HetPipe plan", f"<h1>{text(name)}</h1>\n{plan_sections(plan)}")


def document(title: str, body: str, extra_css: str = "") -> str:
    """A whole page around `body`, which is HTML."""
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{text(title)}</title>
<style>{style}{extra_css}</style>
</head>
<body>
{body}
</body>
</html>
"""


def plan_sections(plan: Plan) -> str:
    """All that the page shows below its title."""
    workers = wording.alike_workers(plan)
    omitted = "<p>Further workers are not shown; the plan's JSON has them all.</p>" * (len(workers) > MOST_WORKERS)
    workers = workers[:MOST_WORKERS]
    facts = "".join(f"<dt>{text(term)}</dt><dd>{text(value)}</dd>" for term, value in wording.facts(plan))
    notes = "".join(f"<li>{text(note)}</li>" for note in (plan.explanation.notes if plan.explanation else ()))
    stage_rows = (row for label, worker in workers for row in _stage_rows(plan, label, worker))
    splits = any(worker.microbatches > 1 for _, worker in workers)
    return f"""<p class="headline">{text(wording.headline(plan))}</p>
<dl>{facts}</dl>
<h2>Predicted speed</h2>
{table(["Choice", "Devices", "Samples a second"], _choice_rows(plan))}
<h2>Workers</h2>
{table(["Worker", "Batch", "Node", "Device", "Layers", "Memory, MiB", "Busy"], stage_rows)}
{omitted}
<h2>Timetable</h2>
<p>The start of training. Numbers count a worker's minibatches{", and 2.3 is the third part of the second" * splits}:
<span class="key forward">forward</span> <span class="key backward">backward</span>
{'<span class="key update">optimizer step</span>' * (splits and plan.sync.mode == "wsp")}
<span class="key exchange">exchange with the servers</span></p>
<div class="scrolls">{timetable(plan, workers)}</div>
{f"<h2>Notes</h2><ul>{notes}</ul>" if notes else ""}"""


def _choice_rows(plan: Plan) -> Iterator[list[str]]:
    choices = wording.comparison(plan)
    fastest = max((speed or 0 for _, _, speed in choices), default=1)
    for name, devices, speed in choices:
        bar = "does not fit" if speed is None else _bar(speed / fastest, wording.speed(speed))
        yield [text(name), str(devices or ""), bar]


def _stage_rows(plan: Plan, label: str, worker: WorkerPlan) -> Iterator[list[str]]:
    for index, stage in enumerate(worker.stages):
        forecast = stage.forecast
        memory = wording.memory(stage)
        yield [
            *(("", "") if index else (label, wording.batch(worker))),
            text(stage.node),
            text(wording.device(plan, stage)),
            _layers(plan, stage),
            _bar(stage.memory_mib / forecast.card_mib, memory) if forecast and forecast.card_mib else memory,
            _bar(forecast.busy, f"{forecast.busy:.0%}") if forecast else "",
        ]


def _layers(plan: Plan, stage: StagePlan) -> str:
    label = wording.layers(stage, names=True) + ", recomputed" * stage.recompute
    share = (stage.last_layer - stage.first_layer + 1) / plan.layer_count
    return _bar(share, label, start=stage.first_layer / plan.layer_count)


def _bar(share: float, label: str, start: float = 0.0) -> str:
    return f'{text(label)}<div class="bar"><i style="margin-left:{start:.1%};width:{min(share, 1):.1%}"></i></div>'


def table(headers: list[str], rows: Iterable[list[str]]) -> str:
    """The cells are HTML. A row with an empty first cell continues the one above."""
    head = "".join(f"<th>{header}</th>" for header in headers)
    body = "\n".join(
        ("<tr>" if row[0] else '<tr class="continues">') + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>"
        for row in rows
    )
    return f'<div class="scrolls"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def text(raw: str) -> str:
    """As HTML."""
    return escape(wording.printable(raw))
