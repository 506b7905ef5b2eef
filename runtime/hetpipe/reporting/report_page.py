"""One or several runs as one HTML page. It has no script: its switches are form fields that the style sheet reads."""

from collections.abc import Iterator
from datetime import timedelta
from importlib.resources import files

from hetpipe.reporting import wording
from hetpipe.reporting.charts import Series, chart, condense, run_class
from hetpipe.reporting.plan_page import document, plan_sections, table, text
from hetpipe.reporting.rows import scalars
from hetpipe.reporting.run_record import RunRecord

LOSS_TITLES = {"loss": "Training loss", "evalLoss": "Evaluation loss"}
OTHER_TITLES = {
    "learningRate": "Learning rate",
    "gradientNorm": "Gradient norm",
    "samplesPerSecond": "Samples a second",
}
ACTIVITIES = {
    "compute": "computing",
    "data": "waiting for data",
    "transfer": "transferring",
    "pipeline": "waiting for a neighbouring stage",
    "clock": "waiting for other workers",
    "paused": "paused for evaluations and checkpoints",
}
MOST_METRICS = 24
MOST_EVENTS = 200


def render_report(runs: list[RunRecord]) -> str:
    title = runs[0].name if len(runs) == 1 else f"{len(runs)} runs"
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    for index in range(len(runs)):
        style += f"body:has(#show-{index}:not(:checked)) svg .run-{index} {{ display: none; }}\n"
    notes = "".join(f"<li>{text(run.name)}: {text(note)}</li>" for run in runs for note in run.notes)
    sections = [
        f"<h1>{text(title)}</h1>",
        _overview(runs),
        f'<ul class="faint">{notes}</ul>' if notes else "",
        _curves(runs),
        _time_spent(runs),
        "<h2>Details</h2>",
        *(_details(run, unfolded=len(runs) == 1) for run in runs),
    ]
    return document(f"{title}: HetPipe report", "\n".join(sections), style)


def _overview(runs: list[RunRecord]) -> str:
    """A row for each run. It is also the legend, and it lists the settings in which the runs differ."""
    known = [run.settings for run in runs if run.settings]
    names = dict.fromkeys(name for settings in known for name in settings)
    differing = [name for name in names if len({settings.get(name) for settings in known}) > 1]
    rows = []
    for index, run in enumerate(runs):
        switch = f'<input type="checkbox" id="show-{index}" checked>' if len(runs) > 1 else ""
        swatch = f'<i class="swatch {run_class(index)}"></i>'
        own = [f"{name}={run.settings[name][:60]}" for name in differing if name in run.settings]
        settings = f'<div class="settings faint">{text(", ".join(own))}</div>' if own else ""
        rows.append(
            [
                f"<label>{switch}{swatch}{text(run.name)}</label>{settings}",
                f'<span class="{"failed" if run.state == "failed" else ""}">{run.state}</span>',
                f"{run.samples:,.0f}",
                _duration(run.seconds),
                wording.speed(run.samples / run.seconds) if run.seconds > 1e-9 else "",
                _value(run.last("loss")),
                _value(run.last("evalLoss")),
                _best(run),
            ]
        )
    headers = ["Run", "State", "Samples", "Time", "Samples/s", "Loss", "Evaluation", "Best evaluation"]
    return f'<div class="overview">{table(headers, rows)}</div>'


def _best(run: RunRecord) -> str:
    if run.best is None:
        return ""
    return f'{_value(scalars(run.best).get("evalLoss"))} <span class="faint">at {run.best["samples"]:,.0f}</span>'


def _curves(runs: list[RunRecord]) -> str:
    metrics = sorted({name for run in runs for name in run.curves if name.startswith("metrics/")})
    titles = LOSS_TITLES | {name: name.removeprefix("metrics/") for name in metrics[:MOST_METRICS]} | OTHER_TITLES
    figures = [
        f"<figure><figcaption>{text(title)}</figcaption>{''.join(_views(runs, name, title))}</figure>"
        for name, title in titles.items()
        if any(name in run.curves for run in runs)
    ]
    if not figures:
        return "<h2>Curves</h2><p>No wave has been trained yet.</p>"
    omitted = f" Only the first {MOST_METRICS} metrics are drawn." * (len(metrics) > MOST_METRICS)
    return f"""<h2>Curves</h2>
<p class="switches">
<label><input type="radio" name="x" id="by-samples" checked>By samples</label>
<label><input type="radio" name="x" id="by-time">By training time</label>
<label><input type="checkbox" id="logarithmic">Logarithmic</label>
</p>
<div class="figures">{"".join(figures)}</div>
<p class="faint">In a long run, a line is the mean of neighbouring waves, and the band around it spans their values.
Point at a chart to read it.{omitted}</p>"""


def _views(runs: list[RunRecord], name: str, title: str) -> Iterator[str]:
    """One chart for each position of the switches."""
    longest = max(run.seconds for run in runs)
    unit, seconds = ("h", 3600) if longest >= 3 * 3600 else ("min", 60) if longest >= 180 else ("s", 1)
    curves = [(index, run.name, run.curves[name]) for index, run in enumerate(runs) if name in run.curves]
    by_samples = [Series(index, run, condense(curve.samples, curve.values)) for index, run, curve in curves]
    by_time = [
        Series(index, run, [point._replace(x=point.x / seconds) for point in condense(curve.seconds, curve.values)])
        for index, run, curve in curves
    ]
    for view, series, x_end, x_unit in (
        ("by-samples", by_samples, max(run.samples for run in runs), "samples"),
        ("by-time", by_time, longest / seconds, unit),
    ):
        for scale in ("linear", "logarithmic"):
            drawing = chart(title, series, x_end, x_unit, scale == "logarithmic", from_zero=name in OTHER_TITLES)
            yield f'<div class="view {view} {scale}">{drawing}</div>'


def _time_spent(runs: list[RunRecord]) -> str:
    rows = []
    for run in runs:
        if total := sum(run.stage_seconds.get(name, 0) for name in ACTIVITIES):
            shares = {name: run.stage_seconds.get(name, 0) / total for name in ACTIVITIES}
            parts = "".join(
                f'<i class="{name}" style="width:{share:.2%}" title="{ACTIVITIES[name]}: {share:.1%}">'
                f"{f'{share:.0%}' if share >= 0.03 else ''}</i>"
                for name, share in shares.items()
            )
            rows.append(f'<dt>{text(run.name)}</dt><dd class="shares">{parts}</dd>')
    if not rows:
        return ""
    keys = " ".join(f'<span class="key {name}">{words}</span>' for name, words in ACTIVITIES.items())
    return f'<h2>Where the time went</h2><p>Summed over all stages: {keys}</p><dl class="time">{"".join(rows)}</dl>'


def _details(run: RunRecord, unfolded: bool) -> str:
    parts = [_events(run)]
    if run.plan is not None:
        parts.append(f"<h2>Plan</h2>{plan_sections(run.plan)}")
    if run.settings:
        settings = "".join(f"<dt>{text(name)}</dt><dd>{text(value)}</dd>" for name, value in run.settings.items())
        parts.append(f'<h2>Settings</h2><dl class="spec">{settings}</dl>')
    return f"<details{' open' * unfolded}><summary>{text(run.name)}</summary>{''.join(parts)}</details>"


def _events(run: RunRecord) -> str:
    """Of many checkpoints only the newest is listed, so that they do not bury the rest."""
    checkpoints = [event for event in run.events if event["event"] == "checkpoint"]
    events = [event for event in run.events if event["event"] != "checkpoint" or event is checkpoints[-1]]
    rows = [
        [
            text(str(event["event"])),
            text(str(event.get("message") or "")[:2000]),
            f"{event['samples']:,.0f}",
            _duration(event["seconds"]),
        ]
        for event in events[-MOST_EVENTS:]
    ]
    if not rows:
        return ""
    omitted = len(run.events) - len(rows)
    note = f'<p class="faint">Earlier checkpoints and events that are not listed: {omitted:,}.</p>' * (omitted > 0)
    return f"<h2>Events</h2>{table(['Event', 'Message', 'Samples', 'Time'], rows)}{note}"


def _value(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))) if 60 <= seconds < 1e9 else f"{seconds:.3g} s"
