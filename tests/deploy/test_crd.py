"""The CRD on a real API server, and that it and the CLI read a manifest alike."""

import json
import re
import uuid

import pytest

from hack.generate.crd import spec_schema, status_schema
from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.manifest import load_job, parse_spec
from hetpipe_core.api.status import JobStatus
from hetpipe_core.documents import parse_documents
from hetpipe_core.errors import HetPipeError
from tests.apiserver import Refused, wait_for
from tests.core.test_documents import WORDS
from tests.deploy import ROOT

JOBS = "/apis/hetpipe.io/v1alpha1/namespaces/default/hetpipejobs"
SPEC = {"task": "my.module:task", "batchSize": 8}
EXAMPLES = [path for path in sorted((ROOT / "examples").rglob("*.yaml")) if "kind: HetPipeJob" in path.read_text()]


def create(server, fields):
    metadata = {"name": f"job-{uuid.uuid4().hex}"}
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": metadata, "spec": SPEC | fields}
    return server.request("POST", f"{JOBS}?fieldValidation=Strict", job)


def edit(server, job, fields):
    return server.request("PATCH", f"{JOBS}/{job['metadata']['name']}", {"spec": fields})


def output(path):
    return {"output": {"claimName": "results", "path": path}}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"epochs": 2.0, "clipNorm": 0, "seed": None, "sync": None},
        {"minibatches": 2**53, "seed": 2**32 - 1},
        {
            "devices": {
                "min": 2,
                "max": 2,
                "overrides": [{"products": ["*P100*"], "image": "a.example:5000/b@sha256:0"}],
            }
        },
        {"plan": {"inFlight": 4}, "sync": {"waveLength": 4}},
        {"args": {"nested": {"list": [1, 2.5, "a", {"b": True}]}}},
        {"podTemplate": {"metadata": {"labels": {"a": "b"}}, "spec": {"containers": [{"name": "hetpipe"}]}}},
        *map(output, ["a", ".", "./a/", "a//b", "..a/b..", "...", "é $(HOME) 'x'"]),
        *({"output": {"url": url}} for url in ["s3://bucket/a b", "abfs://box@me.example/a", "hdfs://a:80/b"]),
        {"output": {"url": "s3://bucket/new", "weights": "trainable"}, "checkpoint": {"resumeFrom": "s3://bucket/old"}},
    ],
    ids=str,
)
def test_both_accept_with_one_meaning(server, fields):
    assert parse_spec(create(server, fields)["spec"]) == parse_spec(SPEC | fields)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"task": None}, "spec.task"),
        *(({"task": task}, "spec.task") for task in ["train.py", "a..b:c", "a:b\n", "a:b:c"]),
        *(({"batchSize": size}, "spec.batchSize") for size in [0, "8", True, 1.5]),
        ({"batchsize": 8}, "spec.batchsize"),
        ({"shuffle": "no"}, "spec.shuffle"),
        ({"args": ["a"]}, "spec.args"),
        ({"precision": "half"}, "spec.precision"),
        *(({"image": image}, "spec.image") for image in ["", "a b"]),
        ({"epochs": 1, "minibatches": 1}, "epochs or minibatches"),
        ({"plan": {"inFlight": 4}, "sync": {"waveLength": 3}}, "sync.waveLength"),
        ({"devices": {"min": 3, "max": 2}}, "must not exceed max"),
        ({"devices": {"products": [""]}}, "spec.devices.products[0]"),
        ({"network": {"betweenNodesGbps": 0}}, "spec.network.betweenNodesGbps"),
        ({"output": {}}, "spec.output.claimName"),
        ({"output": {"claimName": "a", "url": "s3://b/c"}}, "not both"),
        ({"output": {"path": "a", "url": "s3://b/c"}}, "needs claimName"),
        *(({"output": {"url": url}}, "spec.output.url") for url in ["bucket/a", "s3://", "ftp://me:secret@a/b"]),
        ({"output": {"claimName": "My_Claim"}}, "spec.output.claimName"),
        *((output(path), "spec.output.path") for path in ["", "/a", "..", "../a", "a/..", "a/../../b", "a\n", "a\0"]),
    ],
    ids=str,
)
def test_both_refuse(server, fields, named):
    with pytest.raises(Refused, match=re.escape(named)):
        create(server, fields)
    with pytest.raises(HetPipeError, match=re.escape(named)):
        parse_spec(SPEC | fields)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"checkpoint": {"resumeFrom": "old"}}, "spec.output must be set"),
        ({"checkpoint": {"resumeFrom": "../old"}} | output("new"), "inside the claim"),
        ({"checkpoint": {"resumeFrom": "old"}, "output": {"url": "s3://bucket/new"}}, "is no URL"),
        ({"devices": {"stagesPerCard": 2}}, "spec.devices.stagesPerCard.*only for hetpipe run"),
        ({"output": {"weights": "trainable"}}, "give claimName or url"),
    ],
)
def test_a_cluster_refuses_what_only_a_local_run_can_do(server, fields, message):
    with pytest.raises(Refused, match=message):
        create(server, fields)


def test_kubectl_and_the_cli_read_a_file_alike(server, tmp_path):
    words = [
        *WORDS,
        "1.0",
        "1e18",
        "1e30",
        "-0.0",
        "9223372036854775807",
        ".5_0",
        "1__0",
        "0_8",
        "-.5e1",
        "0b2",
        "._5",
        "1_",
    ]
    lines = [
        *(f"w{index}: {word}" for index, word in enumerate(words)),
        "keys: {1: a, n: b, 0.5: c, 2.0: d, 'y': e}",
        "base: &base {p: 1, q: 1}",
        "merged: {<<: [*base, {p: 2, r: 2}], q: 3}",
        "folded: >-\n      a\n      b",
        "holes: [1, null]",
    ]
    head = "apiVersion: hetpipe.io/v1alpha1\nkind: HetPipeJob\nmetadata: {name: alike}\n"
    text = head + "spec:\n  task: m:f\n  batchSize: 1e2\n  args:\n" + "".join(f"    {line}\n" for line in lines)
    (tmp_path / "job.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    stored = json.loads(server.kubectl("apply", "-f", tmp_path / "job.yaml", "-o", "json").stdout)["spec"]
    theirs, ours = parse_spec(stored), load_job(tmp_path / "job.yaml").spec
    assert ours.args == theirs.args
    assert ours == theirs
    assert {key: type(value) for key, value in ours.args.items()} == {k: type(v) for k, v in stored["args"].items()}


def test_kubectl_apply_drops_a_null_argument(server):
    """This is why the CLI refuses one."""
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "null"}}
    manifest = json.dumps(job | {"spec": SPEC | {"args": {"a": None, "b": 1}}})
    stored = json.loads(server.kubectl("apply", "-f", "-", "-o", "json", stdin=manifest).stdout)
    assert stored["spec"]["args"] == {"b": 1}


ALWAYS = {"suspend": True, "activeDeadlineSeconds": 5, "startDeadlineSeconds": 5, "ttlSecondsAfterFinished": 0}
UNTIL_FINISHED = {"epochs": 2, "minibatches": 2, "backoffLimit": 9}
WHILE_SUSPENDED = {
    "image": "other:1",
    "devices": {"max": 2},
    "plan": {"workers": 2},
    "podTemplate": {"spec": {"priorityClassName": "high"}},
    "serverPodTemplate": {"spec": {"priorityClassName": "high"}},
}
NEVER = {
    "task": "other:task",
    "args": {"lr": 1},
    "batchSize": 9,
    "seed": 1,
    "shuffle": False,
    "precision": "bf16",
    "clipNorm": 0.5,
    "loaderProcesses": 1,
    "sync": {"clockDistance": 1},
    "network": {"timeoutSeconds": 9},
    "output": {"claimName": "other"},
    "checkpoint": {"keep": 9},
    "evaluation": {"everyMinibatches": 9},
    "frozenPrecision": "nf4",
    "compile": True,
    "ema": 0.9,
    "report": ["wandb"],
    "skipMinibatches": 1,
    "stallSeconds": 9,
}


@pytest.mark.parametrize("suspended", [False, True])
@pytest.mark.parametrize("name", [field.alias for field in JobSpec.model_fields.values()])
def test_edits(server, name, suspended):
    change = {name: (ALWAYS | UNTIL_FINISHED | WHILE_SUSPENDED | NEVER)[name]}
    job = create(server, {"suspend": suspended})
    if name in ALWAYS | UNTIL_FINISHED or (suspended and name in WHILE_SUSPENDED):
        assert parse_spec(edit(server, job, change)["spec"]) == parse_spec(SPEC | {"suspend": suspended} | change)
    else:
        with pytest.raises(Refused, match=f"spec.{name}: Forbidden.*resumeFrom"):
            edit(server, job, change)


@pytest.mark.parametrize(
    "change",
    [{name: value} for name, value in UNTIL_FINISHED.items()]
    + [{"checkpoint": {"everySeconds": 9}}, {"checkpoint": {"everyMinibatches": 9}}],
    ids=str,
)
def test_a_job_is_extended_only_until_it_ends(server, change):
    assert parse_spec(edit(server, create(server, {}), change)["spec"]) == parse_spec(SPEC | change)
    job = create(server, {})
    ended = {"phase": "Succeeded", "completionTime": "2030-01-01T00:00:00Z"}
    server.request("PUT", f"{JOBS}/{job['metadata']['name']}/status", job | {"status": ended})
    with pytest.raises(Refused, match=f"spec.{next(iter(change))}.*has ended.*resumeFrom"):
        edit(server, job, change)


@pytest.mark.parametrize(
    "change",
    [
        {"clipNorm": None},
        {"args": {"deep": {"lr": 2}}},
        {"args": {"deep": None}},
        {"podTemplate": {"spec": {"priorityClassName": "low"}}},
    ],
    ids=str,
)
def test_removals_and_edits_inside_free_form_fields_are_refused(server, change):
    job = create(server, {"clipNorm": 1, "args": {"deep": {"lr": 1}}, "podTemplate": WHILE_SUSPENDED["podTemplate"]})
    with pytest.raises(Refused, match=f"spec.{next(iter(change))}: Forbidden"):
        edit(server, job, change)


def test_one_edit_may_suspend_or_resume_and_change_the_image(server):
    job = create(server, {"clipNorm": 1, "args": {"a": [1, {"b": 0.5}]}})
    edit(server, job, {"suspend": True, "image": "a:1"})
    assert edit(server, job, {"suspend": False, "image": "a:2"})["spec"]["image"] == "a:2"


def test_spelling_out_a_default_is_no_edit(server):
    job = create(server, {})
    assert edit(server, job, {"seed": 0, "sync": {"mode": "wsp"}, "args": {}})["metadata"]["generation"] == 1


def test_kubectl_get_shows_the_status(server):
    job = create(server, {})
    status = JobStatus(phase="Running", workers=2, gpus=4, progress="42%", loss=2.5, samples_per_second=81.5)
    status = status.model_copy(update={"eval_loss": 2.75, "time_left": "2h5m", "waiting": "SlowStart"})
    name = job["metadata"]["name"]
    stored = server.request("PUT", f"{JOBS}/{name}/status?fieldValidation=Strict", job | {"status": status.to_json()})
    assert JobStatus.model_validate(stored["status"]) == status
    header, row = (line.split() for line in server.kubectl("get", "hpj", name).stdout.splitlines())
    assert " ".join(header) == "NAME PHASE WORKERS GPUS PROGRESS LOSS SAMPLES/S EVAL LOSS TIME LEFT WAITING AGE"
    assert row[1:-1] == ["Running", "2", "4", "42%", "2.5", "81.5", "2.75", "2h5m", "SlowStart"]


def undescribed(schema, path):
    for name, field in schema.get("items", schema).get("properties", {}).items():
        yield from [] if field.get("description") else [f"{path}.{name}"]
        yield from undescribed(field, f"{path}.{name}")


def test_kubectl_explains_every_field(server):
    assert [*undescribed(spec_schema(), "spec"), *undescribed(status_schema(), "status")] == []
    text = wait_for(lambda: server.kubectl("explain", "hpj.spec.plan.inFlight", check=False).stdout, "the schema")
    assert "the paper's Nm" in " ".join(text.split())


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_api_server_accepts_each_example(server, path):
    printed = server.kubectl("apply", "--dry-run=server", "-f", path, "-o", "json").stdout
    objects = [item for document in parse_documents(printed, "kubectl") for item in document.get("items", [document])]
    jobs = [parse_spec(item["spec"]) for item in objects if item["kind"] == "HetPipeJob"]
    assert jobs == [load_job(path).spec]
