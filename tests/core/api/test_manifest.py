import json
import re

import pytest

from hetpipe_core.api.manifest import load_job, parse_spec
from hetpipe_core.errors import HetPipeError

SPEC = {"task": "my.module:task", "batchSize": 8}
HEAD = "apiVersion: hetpipe.io/v1alpha1\nkind: HetPipeJob\nmetadata: {name: demo, labels: {team: a}}\n"
JOB = HEAD + "spec:\n  task: m:f\n  batchSize: 8\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "job.yaml").write_text(text)
        return load_job(tmp_path / "job.yaml", overrides)

    return load


def test_the_job_is_found_among_other_objects(load):
    job = load(f"kind: ConfigMap\ndata: {{a: b}}\n---\n{JOB}---\n- a list\n")
    assert (job.metadata.name, job.spec.task, job.spec.batch_size) == ("demo", "m:f", 8)
    assert load(json.dumps({"kind": "List", "items": [{"kind": "Pod"}, job.to_json()]})) == job


def test_values_are_what_a_cluster_would_store(load):
    spec = load(JOB + "  minibatches: 1e3\n  seed:\n  plan:\n  args: {lr: 1e-3, scale: 2.0, sizes: [1, null]}").spec
    assert (spec.minibatches, spec.seed, spec.plan.policy) == (1000, 0, "auto")
    assert json.dumps(spec.args) == '{"lr": 0.001, "scale": 2, "sizes": [1, null]}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no job"),
        (f"{JOB}---\n{JOB}", "holds 2 HetPipeJobs"),
        (JOB.replace("HetPipeJob", "HetpipeJob"), "kind: should be 'HetPipeJob'"),
        (f"{JOB}---\n{JOB.replace('HetPipeJob', 'HETPIPEJOB')}", "holds 2 HetPipeJobs"),
        (JOB + "---\n  epochs: 3", "the document that starts with `epochs` has no `kind`"),
        (JOB.replace("demo", "../demo"), "metadata.name: should be lower-case"),
        (JOB.replace("labels", "lables"), "metadata.lables: unknown field; did you mean metadata.labels?"),
        (JOB + "epochs: 2", "epochs: unknown field; did you mean spec.epochs?"),
        (JOB + "  args: {a: [{b: null}]}", "spec.args.a[0].b: `kubectl apply` would drop this null"),
        (JOB + "  args: {a: .inf}", "spec.args.a: inf cannot be sent"),
        (JOB + "  args: {a: 18446744073709551615}", "spec.args.a: a cluster would round"),
        (HEAD, "spec: this field is required"),
    ],
)
def test_a_bad_file_is_refused(load, text, message):
    with pytest.raises(HetPipeError, match=f"job.yaml.*{re.escape(message)}"):
        load(text)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"clip_norm": 1}, "spec.clip_norm: unknown field; did you mean spec.clipNorm?"),
        ({"sync": {"waveLenght": 1}}, "spec.sync.waveLenght: unknown field; did you mean spec.sync.waveLength?"),
        ({"sync": {"inFlight": 1}}, "spec.sync.inFlight: unknown field; did you mean spec.plan.inFlight?"),
        ({"checkpoint": {"zzz": 1}}, "spec.checkpoint.zzz: unknown field; the fields here are everySeconds, "),
        ({"devices": {"overrides": [{"products": ["a"], "imag": "b"}]}}, "mean spec.devices.overrides[0].image?"),
        ({"epochs": True}, "spec.epochs: should be a valid integer, not true"),
        ({"clipNorm": True}, "spec.clipNorm: should be a valid number, not true"),
        ({"epochs": 1.5}, "spec.epochs: should be a valid integer, not 1.5"),
        ({"epochs": "2"}, "without quotes"),
        ({"shuffle": 1}, "spec.shuffle: should be a valid boolean, not 1"),
        ({"output": {"claimName": 7}}, "put it in quotes"),
        ({"devices": "cpu"}, 'spec.devices: should be a mapping of fields, not "cpu"'),
        ({"precision": "bfloat16"}, "spec.precision: should be 'fp32', 'bf16' or 'fp16'"),
        ({"task": "train.py"}, "spec.task: should be module:function"),
        ({"output": {"claimName": "c", "path": "a/../../b"}}, "spec.output.path: should be a path inside the claim"),
        ({"devices": {"min": 3, "max": 2}}, "spec.devices: min (3) must not exceed max (2)"),
    ],
)
def test_a_bad_field_is_named_once(fields, message):
    with pytest.raises(HetPipeError, match=re.escape(message)) as caught:
        parse_spec(SPEC | fields)
    assert "\n" not in str(caught.value)


def test_many_faults_are_cut_short():
    with pytest.raises(HetPipeError, match=r"and 490 more$"):
        parse_spec(SPEC | {f"field{n}": 1 for n in range(500)})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("on", True),
        ("'007'", "007"),
        ("[1, a]", [1, "a"]),
        ("{b: 2.0}", {"b": 2}),
        ("*a: b=c #1", "*a: b=c #1"),
    ],
)
def test_an_override_has_yamls_values_and_text_stays_whole(load, text, value):
    assert load(JOB + "  args: {a: 0, kept: 1}", f"args.a={text}").spec.args == {"a": value, "kept": 1}


def test_overrides_add_replace_and_remove_fields(load):
    text = JOB + "  epochs: 3\n  args: {a: &both {p: 1}, b: *both, gone: 1}"
    spec = load(text, "plan.workers=9", "spec.plan.workers=2", "minibatches=5", "args.a.p=2", "args.gone=").spec
    assert (spec.plan.workers, spec.epochs, spec.minibatches) == (2, None, 5)
    assert spec.args == {"a": {"p": 2}, "b": {"p": 1}}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("epochs", "write a field of the spec and its value"),
        ("args..a=1", "write a field of the spec and its value"),
        ("args.a[0]=1", "set the whole list"),
        ("args.a=[1", "line"),
        ("args.a=[1] [2]", "give one value"),
        ("batchSize.x=1", "spec.batchSize is a value"),
        ("batch_size=4", "did you mean spec.batchSize?"),
        ("plan.workers=two", "spec.plan.workers: should be a valid integer"),
        ("pln.workers=2", "did you mean spec.plan?"),
    ],
)
def test_a_bad_override_is_named(load, override, message):
    with pytest.raises(HetPipeError, match=f"--set {re.escape(override)}.*{re.escape(message)}") as caught:
        load(JOB, "seed=1", override)
    assert "seed=1" not in str(caught.value)
