"""The two Grafana dashboards. Each query aggregates away the pod, so a line goes on across a job's attempts."""

from grafana_foundation_sdk.builders.dashboard import DashboardLink, QueryVariable
from grafana_foundation_sdk.models.dashboard import Dashboard

from hack.generate.panels import board, choice, figure, lines, shares, words

CARD = "worker, stage, node, product"
CARD_LEGEND = "{{product}} on {{node}} (worker {{worker}}, stage {{stage}})"
JOB = "namespace, hetpipe_job"
JOB_LEGEND = "{{namespace}}/{{hetpipe_job}}"


def _rate(series: str, by: str) -> str:
    return f"sum by ({by}) (rate({series}[$__rate_interval]))"


def _share(scope: str, activities: str, by: str) -> str:
    """The part of the stages' training time that goes to these activities."""
    part = _rate(f'hetpipe_stage_seconds_total{{{scope}, activity=~"{activities}"}}', by)
    whole = _rate(f'hetpipe_stage_seconds_total{{{scope}, activity!="paused"}}', by)
    return f"{part} / ({whole} > 0)"


def job_dashboard() -> Dashboard:
    scope = 'namespace="$namespace", hetpipe_job="$job"'

    def value(metric: str, by: str = "") -> str:
        return f"max by ({by}) (hetpipe_{metric}{{{scope}}})"

    busy = _share(scope, "compute|data", CARD)
    waits = {
        "computing": "compute",
        "loading data": "data",
        "waiting for a transfer": "transfer",
        "waiting on the pipeline": "pipeline",
        "waiting on the clock": "clock",
    }
    loss = {"training": value("loss"), "evaluation": value("eval_loss")}
    speed = {"measured": value("samples_per_second"), "predicted": value("predicted_samples_per_second")}
    clocks = value("worker_clock", "worker")
    changes = f"max(changes(hetpipe_generation{{{scope}}}[$__rate_interval]))"
    memory = f"{value('memory_used_bytes', 'process')} / ({value('memory_planned_bytes', 'process')} > 0)"
    panels = [
        words("Phase", "As the operator reports it.", "{{phase}}", value("job_phase", "phase")).span(3),
        figure("Progress", "The share of the job's samples that is done.", "percentunit", value("progress_ratio")),
        figure("Loss", "The mean training loss of the last wave.", "none", value("loss")),
        figure("Samples/s", "Of all workers together.", "short", value("samples_per_second")),
        words(
            "Held back by",
            "The busiest card. If even this one is mostly idle, the network or the pipeline's depth is the limit.",
            CARD_LEGEND,
            f"topk(1, {busy})",
        ).span(6),
        figure(
            "Checkpoint age",
            "The work that a failure would lose.",
            "s",
            f"time() - {value('checkpoint_timestamp_seconds')}",
        ),
        figure("Restarts", "Attempts that were interrupted.", "none", value("job_restarts_total")),
        lines("Is it learning?", "Training loss by wave, and the merged weights' loss on eval_data.", "none", loss),
        shares(
            "How busy is each card?",
            "Time spent computing or loading data. The others wait for the fullest bar.",
            {CARD_LEGEND: f"sort_desc({busy})"},
        ),
        lines("Speed", "Samples a second, measured and as the plan predicted.", "short", speed).min(0),
        lines(
            "Where the time goes",
            "The mean over all stages, without pauses for evaluation and checkpoints.",
            "percentunit",
            {legend: _share(scope, activity, "") for legend, activity in waits.items()},
        ).min(0),
        lines(
            "Workers",
            "Those that train. The job's events say why one came or went.",
            "none",
            {"workers": value("workers"), "changes of members or batch sizes": changes},
        ).min(0),
        lines(
            "Slow cards",
            "How many times slower than planned each card runs, beside the others. A slow worker gets smaller batches.",
            "none",
            {CARD_LEGEND: value("stage_slowdown", CARD)},
        ).min(0),
        lines(
            "Waiting for other workers",
            "Each worker's time spent waiting on the clock. The slowest worker waits least.",
            "percentunit",
            {"worker {{worker}}": _share(scope, "clock", "worker")},
        ).min(0),
        lines(
            "Clocks",
            "How many waves each worker is ahead of the slowest.",
            "none",
            {
                "worker {{worker}}": f"{clocks} - scalar(min({clocks}))",
                "clock distance": value("clock_distance"),
            },
        ).min(0),
        lines(
            "Traffic",
            "What the job's processes send, by kind.",
            "Bps",
            {"{{kind}}": _rate(f"hetpipe_sent_bytes_total{{{scope}}}", "kind")},
        ),
        lines(
            "Memory against the plan",
            "Used over planned. A stage that runs on a CPU reports its whole process, torch included.",
            "percentunit",
            {"{{process}}": memory},
        ).min(0),
        lines(
            "The task's metrics",
            "What its metrics function returns on eval_data.",
            "none",
            {"{{metric}}": value("eval_metric", "metric")},
        ).span(24),
    ]
    return board("hetpipe-job", "HetPipe / Job", _variables(many=False), panels)


def fleet_dashboard() -> Dashboard:
    scope = 'namespace=~"$namespace", hetpipe_job=~"$job"'

    def value(metric: str, by: str = JOB) -> str:
        return f"max by ({by}) (hetpipe_{metric}{{{scope}}})"

    def jobs_in(phases: str) -> str:
        return f'count(max by ({JOB}) (hetpipe_job_phase{{{scope}, phase=~"{phases}"}})) or vector(0)'

    stages = f'hetpipe_stage_seconds_total{{{scope}, activity="compute"}}'
    to_job = DashboardLink("Open the job").url(
        "/d/hetpipe-job?${datasource:queryparam}"
        "&var-namespace=${__field.labels.namespace}&var-job=${__field.labels.hetpipe_job}"
    )
    reconciles = _rate("hetpipe_reconcile_seconds_bucket", "le")
    panels = [
        figure("Running", "Jobs that train.", "none", jobs_in("Running")).span(5),
        figure("Waiting", "Jobs on their way.", "none", jobs_in("Pending|Profiling|Starting|Restarting")).span(5),
        figure("Failed", "Jobs that failed and still exist.", "none", jobs_in("Failed")).span(5),
        figure("Devices in use", "One for each stage.", "none", f"count({stages}) or vector(0)").span(5),
        figure("Leaders", "Operators that act: 1 a release.", "none", "sum(hetpipe_operator_leader) or vector(0)").span(
            4
        ),
        shares("Progress", "Of each running job.", {JOB_LEGEND: value("progress_ratio")}).data_links([to_job]),
        shares(
            "How busy is each model of card?",
            "Time spent computing or loading data, over all jobs.",
            {"{{product}}": f"sort_desc({_share(scope, 'compute|data', 'product')})"},
        ),
        lines(
            "Jobs by phase",
            "As the operator reports them.",
            "none",
            {"{{phase}}": f"count by (phase) ({value('job_phase', f'{JOB}, phase')})"},
        ).min(0),
        lines(
            "Speed against the plan",
            "Measured over predicted. A job far below 100% has a slow card, link or data set.",
            "percentunit",
            {JOB_LEGEND: f"{value('samples_per_second')} / ({value('predicted_samples_per_second')} > 0)"},
        )
        .min(0)
        .data_links([to_job]),
        lines(
            "Checkpoint age",
            "The work that a failure would lose.",
            "s",
            {JOB_LEGEND: f"time() - {value('checkpoint_timestamp_seconds')}"},
        ).data_links([to_job]),
        lines(
            "Restarts",
            "The 20 jobs with the most interrupted attempts.",
            "none",
            {JOB_LEGEND: f"topk(20, {value('job_restarts_total')})"},
        ).data_links([to_job]),
        lines(
            "Reconcile time",
            "How long the operator takes over one job, planning included.",
            "s",
            {
                "median": f"histogram_quantile(0.5, {reconciles})",
                "99th percentile": f"histogram_quantile(0.99, {reconciles})",
            },
        ),
        lines(
            "Reconcile errors",
            "Each is tried again. The operator's log has the cause.",
            "ops",
            {"errors": _rate("hetpipe_reconcile_errors_total", "")},
        ).min(0),
    ]
    return board("hetpipe-fleet", "HetPipe / Fleet", _variables(many=True), panels)


def _variables(many: bool) -> list[QueryVariable]:
    """The operator knows the jobs that wait, and server 0 those of `hetpipe run`."""
    names = '__name__=~"hetpipe_job_phase|hetpipe_samples_total"'
    return [
        choice("namespace", "namespace", f"{{{names}}}", many),
        choice("job", "hetpipe_job", f'{{{names}, namespace{"=~" if many else "="}"$namespace"}}', many),
    ]
