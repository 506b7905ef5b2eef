"""Every query, against a Prometheus that scrapes an operator and two running jobs, each with one card slowed."""

import json
import math
import os
import re
import sys
from contextlib import ExitStack
from string import Template

import pytest

from tests.apiserver import find_tool, free_port, wait_for
from tests.deploy import CHART, ROOT
from tests.deploy.chart import every, render
from tests.deploy.prometheus import running, running_prometheus
from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, spec_of

NAMESPACE = "boards"
# Read as a pattern, the first name would match the second job too.
JOBS = {"run.1": ([2, 1], (0, 1)), "run-1": ([1, 1], (1, 0))}
BOARDS = {name: json.loads((CHART / f"files/dashboard-{name}.json").read_text()) for name in ("job", "fleet")}
PANELS = {(name, panel["title"]): panel for name, board in BOARDS.items() for panel in board["panels"]}


def scrape_config(monitor, namespace, ports):
    """What the Prometheus Operator makes of a PodMonitor, with fixed addresses in place of discovery."""
    [endpoint] = monitor["spec"]["podMetricsEndpoints"]
    return {
        "job_name": monitor["metadata"]["name"],
        "honor_labels": endpoint.get("honorLabels", False),
        "metric_relabel_configs": endpoint.get("metricRelabelings", []),
        "sample_limit": monitor["spec"].get("sampleLimit", 0),
        "static_configs": [{"targets": [f"127.0.0.1:{port}" for port in ports], "labels": {"namespace": namespace}}],
    }


def start_operator(stack, server, folder):
    server.request("POST", "/api/v1/namespaces", {"metadata": {"name": NAMESPACE}})
    for name in JOBS:
        job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": name}}
        path = f"/apis/hetpipe.io/v1alpha1/namespaces/{NAMESPACE}/hetpipejobs"
        server.request("POST", path, job | {"spec": {"image": "unused", "task": "m:f", "batchSize": 4}})
    port = free_port()
    settings = {"NAMESPACE": "default", "JOB_NAMESPACES": NAMESPACE, "ADDRESS": "127.0.0.1", "PORT": str(port)}
    environment = {f"HETPIPE_{key}": value for key, value in (settings | {"RETRY_SECONDS": "1"}).items()}
    environment |= {"KUBECONFIG": str(server.kubeconfig), "PATH": os.environ["PATH"]}
    stack.enter_context(running([sys.executable, "-m", "hetpipe_operator"], folder / "operator.log", env=environment))
    return port


def start_job(stack, name, folder):
    workers, slowed = JOBS[name]
    spec = spec_of(tasks.mlp, args={"samples": 4000}, epochs=1000)
    plan = plan_for(spec, workers, in_flight=2, servers=1, slowdowns={slowed: 100})
    return stack.enter_context(launch(spec, plan, folder / name, job=name, namespace=NAMESPACE, http_port=0))


@pytest.fixture(scope="module")
def prometheus(server, tmp_path_factory):
    find_tool("prometheus")
    folder = tmp_path_factory.mktemp("dashboards")
    monitors = {
        item["metadata"]["name"]: item for item in every(render({"podMonitor": {"enabled": True}}), "PodMonitor")
    }
    with ExitStack() as stack:
        operator_port = start_operator(stack, server, folder)
        attempts = [start_job(stack, name, folder) for name in JOBS]
        ports = [port for attempt in attempts for port in attempt.http_ports.values()]
        configs = [
            scrape_config(monitors["hetpipe-operator"], "system", [operator_port]),
            scrape_config(monitors["hetpipe-jobs"], NAMESPACE, ports),
        ]
        prometheus = stack.enter_context(running_prometheus(folder, configs))
        for attempt in attempts:
            run_until(attempt, lambda progress: progress.samples_per_second)
        watched = "count_over_time({}[1m]) >= 8".format
        wait_for(lambda: len(prometheus.query(watched("hetpipe_loss"))) == len(JOBS), "scrapes of the jobs")
        wait_for(lambda: len(prometheus.query(watched("hetpipe_job_phase"))) == len(JOBS), "scrapes of the operator")
        yield prometheus


def filled(expression, job):
    return Template(expression).substitute(namespace=NAMESPACE, job=job, __rate_interval="8s")


def shown(prometheus, target, job):
    """The values that Grafana would draw, by legend."""
    series = prometheus.query(filled(target["expr"], job))
    legend = Template(re.sub(r"\{\{(\w+)\}\}", r"${\1}", target["legendFormat"]))
    values = {legend.substitute(item["metric"]): float(item["value"][1]) for item in series}
    assert len(values) == len(series), "two series have one legend"
    return values


@pytest.mark.parametrize(("board", "title"), PANELS)
def test_each_query_returns_data(prometheus, board, title):
    for target in PANELS[board, title]["targets"]:
        for job in JOBS if board == "job" else [".*"]:
            values = shown(prometheus, target, job)
            assert values and all(map(math.isfinite, values.values())), (target["expr"], values)


@pytest.mark.parametrize("job", JOBS)
def test_the_slowed_card_is_named(prometheus, job):
    worker, stage = JOBS[job][1]
    [target] = PANELS["job", "Held back by"]["targets"]
    expected = f"card-{worker}-{stage} on node-{worker} (worker {worker}, stage {stage})"
    assert list(shown(prometheus, target, job)) == [expected]


def test_the_fleet_counts_both_jobs(prometheus):
    def figures(title):
        return shown(prometheus, PANELS["fleet", title]["targets"][0], ".*")

    assert figures("Progress").keys() == {f"{NAMESPACE}/{job}" for job in JOBS}
    assert figures("Devices in use") == {"Devices in use": 5}
    assert figures("Leaders") == {"Leaders": 1}
    assert figures("Waiting") == {"Waiting": 2}  # their API server has no nodes


@pytest.mark.parametrize("board", BOARDS)
def test_the_variables_offer_the_namespace_and_the_jobs(prometheus, board):
    source, *choices = BOARDS[board]["templating"]["list"]
    assert (source["name"], source["type"], source["query"]) == ("datasource", "datasource", "prometheus")
    offered = {}
    for variable in choices:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", filled(variable["query"], "")).groups()
        offered[variable["name"]] = prometheus.ask(f"label/{label}/values", **{"match[]": series})
    assert offered == {"namespace": [NAMESPACE], "job": sorted(JOBS)}


def test_the_docs_list_the_served_metrics_and_the_alerts_use_no_others(prometheus):
    names = prometheus.ask("label/__name__/values")
    served = {re.sub("_(bucket|sum|count|created)$", "", name) for name in names if name.startswith("hetpipe_")}
    served -= {"hetpipe_reconcile_errors"}  # the stem of a counter's creation time
    assert set(re.findall(r"^\| `(hetpipe_\w+)`", (ROOT / "docs/metrics.md").read_text(), re.MULTILINE)) == served
    assert set(re.findall(r"hetpipe_\w+", (CHART / "files/alerts.yaml").read_text())) - served == {"hetpipe_job"}


@pytest.mark.parametrize("board", BOARDS)
def test_panels_fill_their_rows_without_overlap(board):
    places = [panel["gridPos"] for panel in BOARDS[board]["panels"]]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
