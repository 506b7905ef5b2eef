"""Each alert, as the chart renders it, fires on its fault and not on a healthy job."""

import subprocess

import pytest
import yaml

from tests.apiserver import find_tool
from tests.deploy.chart import one, render

SICK, WELL = 'namespace="team", hetpipe_job="sick"', 'namespace="team", hetpipe_job="well"'
JOB = {"namespace": "team", "hetpipe_job": "sick"}

HEALTHY = {
    'hetpipe_operator_leader{pod="b"}': "0x200",
    'hetpipe_reconcile_errors_total{pod="b"}': "0x20 1x180",
    f'hetpipe_job_phase{{{WELL}, phase="Running"}}': "1x200",
    f"hetpipe_job_restarts_total{{{WELL}}}": "0x20 1x180",
    f"hetpipe_samples_total{{{WELL}}}": "0+60x200",
    f"hetpipe_samples_per_second{{{WELL}}}": "9x200",
    f"hetpipe_predicted_samples_per_second{{{WELL}}}": "10x200",
    f"hetpipe_checkpoint_timestamp_seconds{{{WELL}}}": "0+60x200",
}
# By alert: series with a sample a minute, the alert's labels, minutes when it fires, and minutes when it does not.
FAULTS = {
    "HetPipeOperatorDown": ({'hetpipe_operator_leader{pod="a"}': "1x30 stale"}, {}, [40], [30, 33]),
    "HetPipeReconcileErrors": ({'hetpipe_reconcile_errors_total{pod="a"}': "0x50 1+1x60"}, {}, [70], [38, 55, 130]),
    "HetPipeJobFailed": (
        {
            f'hetpipe_job_phase{{{SICK}, phase="Failed", pod="a"}}': "_x10 1x80 stale",
            f'hetpipe_job_phase{{{SICK}, phase="Failed", pod="c"}}': "_x95 1x100",
        },
        JOB,
        [11, 60],
        [5, 80, 100, 153],
    ),
    "HetPipeJobRestarting": ({f"hetpipe_job_restarts_total{{{SICK}}}": "0x30 1 1 2 2 3x100"}, JOB, [40], [33, 90]),
    "HetPipeJobWaiting": (
        {
            f'hetpipe_job_phase{{{SICK}, phase="Pending"}}': "1x40 stale",
            f'hetpipe_job_phase{{{SICK}, phase="Starting"}}': "_x41 1x30 stale",
        },
        JOB,
        [65],
        [50, 80],
    ),
    "HetPipeJobStalled": (
        {
            f"hetpipe_samples_total{{{SICK}}}": "0x30 0+60x30 1800x60",
            f'hetpipe_job_phase{{{SICK}, phase="Running"}}': "_x30 1x100",
        },
        JOB,
        [85],
        [25, 70],
    ),
    "HetPipeJobSlow": (
        {f"hetpipe_samples_per_second{{{SICK}}}": "4x60", f"hetpipe_predicted_samples_per_second{{{SICK}}}": "10x60"},
        JOB,
        [35],
        [20],
    ),
    "HetPipeCheckpointOld": ({f"hetpipe_checkpoint_timestamp_seconds{{{SICK}}}": "0x200"}, JOB, [130], [110]),
}


@pytest.fixture(scope="module")
def rules():
    return one(render({"alerts": {"enabled": True, "ruleLabels": {"team": "ml"}}}), "PrometheusRule")["spec"]


def promtool(folder, *words):
    done = subprocess.run([find_tool("promtool"), *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def case(rule):
    series, labels, firing, quiet = FAULTS[rule["alert"]]
    annotations = {
        key: text.replace("{{ $labels.namespace }}/{{ $labels.hetpipe_job }}", "team/sick")
        for key, text in rule["annotations"].items()
    }
    alert = {"exp_labels": labels | {"severity": rule["labels"]["severity"], "team": "ml"}}
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in (HEALTHY | series).items()],
        "alert_rule_test": [
            {
                "alertname": rule["alert"],
                "eval_time": f"{minute}m",
                "exp_alerts": [alert | {"exp_annotations": annotations}] * (minute in firing),
            }
            for minute in firing + quiet
        ],
    }


def test_each_alert_fires_on_its_fault_alone(rules, tmp_path):
    [group] = rules["groups"]
    assert [rule["alert"] for rule in group["rules"]] == list(FAULTS)
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    tests = {"rule_files": ["rules.yaml"], "tests": [case(rule) for rule in group["rules"]]}
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump(tests))
    promtool(tmp_path, "check", "rules", "rules.yaml")
    promtool(tmp_path, "test", "rules", "tests.yaml")
