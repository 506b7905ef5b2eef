import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hetpipe_core.api.manifest import parse_spec
from hetpipe_core.api.pod_template import main_container, merge
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync
from hetpipe_core.gpus.objects import amounts
from hetpipe_operator import labels
from hetpipe_operator.builders import training
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.builders.resources import Limits, requirements
from hetpipe_operator.job.owner import Owner
from tests.operator.models import GPU, job_object

OWNER = Owner("team", "demo", "uid-1")
STAGE = Process("stage-0-0", "stage", "node-a", cpu_millis=1000, ram_mib=2048, devices={GPU: 1}, grace_seconds=70)
SERVER = Process("server-0", "server", "node-a")


def build(process, pod=None, metadata=None, **fields):
    spec = job_object("demo", image="image:1", podTemplate={"metadata": metadata or {}, "spec": pod or {}}, **fields)
    return training.template(OWNER, 1, parse_spec(spec["spec"]), process)


def by(key, items):
    return {item[key]: item for item in items}


@given(st.from_regex(r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?", fullmatch=True))
def test_any_job_name_gives_valid_names_and_labels(name):
    longest = Owner("team", name, "uid").name_of(999_999, "server-4095")
    assert re.fullmatch(r"[a-z][-a-z0-9]{0,50}[a-z0-9]", longest)
    assert re.fullmatch(r"[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?", labels.job_label(name))


def test_jobs_whose_names_start_alike_get_different_names_and_labels():
    one, two = "x" * 70 + "1", "x" * 70 + "2"
    assert labels.job_label(one) != labels.job_label(two)
    assert labels.base_name(one, "uid-1") != labels.base_name(one, "uid-2")


def test_by_default_a_pod_has_a_user_a_home_shared_memory_and_no_token():
    template = build(STAGE)
    pod, main = template["spec"], main_container(template)
    environment, mounts, volumes = (
        by("name", main["env"]),
        by("mountPath", main["volumeMounts"]),
        by("name", pod["volumes"]),
    )
    assert environment["USER"]["value"]
    assert "emptyDir" in volumes[mounts[environment["HOME"]["value"]]["name"]]
    assert volumes[mounts["/dev/shm"]["name"]]["emptyDir"] == {"medium": "Memory"}
    assert (pod["automountServiceAccountToken"], pod["securityContext"]["runAsUser"]) == (False, 65532)
    assert (pod["restartPolicy"], pod["terminationGracePeriodSeconds"], "nodeName" in pod) == ("Never", 70, False)
    assert main["resources"] == {"requests": {"cpu": "1000m", "memory": "2048Mi"}, "limits": {GPU: "1"}}


def test_the_users_template_wins_over_defaults_but_not_over_the_plan():
    home = {"name": "HOME", "valueFrom": {"secretKeyRef": {"name": "keys", "key": "home"}}}
    own = {
        "name": "hetpipe",
        "env": [home],
        "resources": {"limits": {"memory": "1Gi"}},
        "volumeMounts": [{"name": "shm", "mountPath": "/dev/shm/"}],
    }
    zone = {"matchExpressions": [{"key": "zone", "operator": "Exists"}]}
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    given = {
        "containers": [{"name": "proxy", "image": "proxy:1"}, own],
        "volumes": [{"name": "shm", "emptyDir": {}}],
        "tolerations": [{"key": "spot", "operator": "Exists"}],
        "affinity": {"nodeAffinity": {required: {"nodeSelectorTerms": [zone, zone]}}},
        "terminationGracePeriodSeconds": 600,
        "restartPolicy": "OnFailure",
    }
    template = build(STAGE, given, {"labels": {"team": "a", labels.JOB_UID: "forged"}})
    pod, main = template["spec"], main_container(template)

    assert [container["name"] for container in pod["containers"]] == ["hetpipe", "proxy"]
    assert pod["containers"][1]["securityContext"]["allowPrivilegeEscalation"] is False
    assert by("name", main["env"])["HOME"] == home
    assert main["resources"] == {"requests": {"cpu": "1000m"}, "limits": {"memory": "1Gi", GPU: "1"}}
    assert [mount["name"] for mount in main["volumeMounts"] if "shm" in mount["mountPath"]] == ["shm"]
    assert [toleration["key"] for toleration in pod["tolerations"]] == [GPU, "spot"]
    pin = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["node-a"]}]}
    assert pod["affinity"]["nodeAffinity"][required]["nodeSelectorTerms"] == [zone | pin] * 2
    assert (pod["terminationGracePeriodSeconds"], pod["restartPolicy"]) == (600, "Never")
    assert template["metadata"]["labels"].items() >= {"team": "a", labels.JOB_UID: "uid-1", labels.JOB: "demo"}.items()


def test_defaults_do_not_contradict_a_template_that_wants_root_or_privileges():
    assert build(STAGE, {"securityContext": {"runAsUser": 0}})["spec"]["securityContext"]["runAsNonRoot"] is False
    context = {"runAsUser": 0, "privileged": True}
    (setup,) = build(STAGE, {"initContainers": [{"name": "setup", "securityContext": context}]})["spec"][
        "initContainers"
    ]
    assert setup["securityContext"] == context | {"runAsNonRoot": False}


def test_the_server_template_goes_over_the_pod_template_for_servers_only():
    def environment(**values):
        return {"containers": [{"name": "hetpipe", "env": [{"name": k, "value": v} for k, v in values.items()]}]}

    for process, expected in ((STAGE, "all"), (SERVER, "servers")):
        template = build(process, environment(A="all", B="all"), serverPodTemplate={"spec": environment(B="servers")})
        found = by("name", main_container(template)["env"])
        assert (found["A"]["value"], found["B"]["value"]) == ("all", expected)


def test_a_claim_that_holds_both_data_and_output_is_one_volume():
    data = {"name": "data", "persistentVolumeClaim": {"claimName": "shared"}}
    template = build(SERVER, {"volumes": [data]}, output={"claimName": "shared"})
    assert [volume for volume in template["spec"]["volumes"] if "persistentVolumeClaim" in volume] == [data]
    assert by("mountPath", main_container(template)["volumeMounts"])[training.OUTPUT_DIR]["name"] == "data"


@pytest.mark.parametrize(
    ("path", "inside"), [("a/b/", "/a/b"), ("/a", "/a"), ("//a", "/a"), ("../../etc", "/etc"), (".", "")]
)
def test_no_path_leaves_the_claim(path, inside):
    assert training.on_claim(path) == training.OUTPUT_DIR + inside


def test_merging_changes_neither_template():
    under, over = {"spec": {"containers": [{"name": "a"}]}}, {"spec": {"containers": [{"name": "a", "image": "b"}]}}
    assert merge(under, over) == over
    assert under == {"spec": {"containers": [{"name": "a"}]}}


def test_pods_keep_out_of_meshes_and_tell_autoscalers_to_leave_them_unless_the_template_says_otherwise():
    marks = build(STAGE)["metadata"]
    assert marks["labels"]["sidecar.istio.io/inject"] == "false"
    assert marks["annotations"]["karpenter.sh/do-not-disrupt"] == "true"
    own = {"sidecar.istio.io/inject": "true", "karpenter.sh/do-not-disrupt": "false"}
    marks = build(STAGE, metadata={"annotations": own})["metadata"]
    assert "sidecar.istio.io/inject" not in marks["labels"]
    assert marks["annotations"].items() >= own.items()


AMOUNTS = st.integers(1, 64_000)


@given(AMOUNTS, AMOUNTS, st.none() | AMOUNTS, st.none() | st.integers(1, 4))
def test_a_planned_request_always_passes_a_limit_range_that_has_room_for_it(planned, default, spare, ratio):
    most = spare and max(planned, default) + spare
    limits = Limits({"cpu": default}, {}, {"cpu": most} if most else {}, {"cpu": ratio} if ratio else {})
    request, limit = (amounts(part)["cpu"] for part in requirements({"cpu": planned}, {}, limits, slack=2))
    assert planned == request <= limit <= min(most or limit, (ratio or limit) * request)


@pytest.mark.parametrize(("checkpoint_mib", "seconds"), [(None, 1253), (4000, 273)])
def test_the_grace_period_follows_what_is_written(checkpoint_mib, seconds):
    """Eight workers of 350M parameters. Release 1 writes each worker's optimizer, and its plans give no size."""
    stage = StagePlan(node="a", product=None, first_layer=0, last_layer=0, memory_mib=1, span=(0, 350_000_000))
    plan = Plan(
        device_kind="cpu",
        in_flight=1,
        samples_per_second=64,
        sync=resolve_sync(parse_spec(job_object("demo")["spec"]), 1, 64),
        workers=[WorkerPlan(batch_size=8, stages=[stage])] * 8,
        servers=[ServerPlan(node="a", shard=[])],
        checkpoint_mib=checkpoint_mib,
    )
    assert training.grace_seconds(plan) == seconds
