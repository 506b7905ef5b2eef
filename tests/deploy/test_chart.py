import json
import shutil

import pytest
import yaml

from hetpipe_operator import labels
from hetpipe_operator.settings import PREFIX, Settings, read_settings
from tests.apiserver import running_api_server
from tests.deploy import CHART
from tests.deploy.chart import RenderError, every, one, render

AWKWARD = "{{ fail }}: 'a' \"b\" #c"


def pod_of(objects):
    return one(objects, "Deployment")["spec"]["template"]


def settings_of(objects):
    [container] = pod_of(objects)["spec"]["containers"]
    environment = {item["name"]: item.get("value", "from-the-pod") for item in container["env"]}
    assert environment.keys() <= {PREFIX + name.upper() for name in Settings.model_fields}
    settings = read_settings(environment)
    assert container["ports"] == [{"name": "metrics", "containerPort": settings.port}]
    return container["image"], settings


@pytest.mark.parametrize("values", [{}, {"operatorImage": "a"}, {"runtimeImage": "a"}])
def test_without_an_image_it_names_the_command(values):
    with pytest.raises(RenderError, match="make images REGISTRY="):
        render(values, registry="")


@pytest.mark.parametrize(
    ("values", "operator", "runtime"),
    [
        (
            {"registry": "r.example/", "tag": "1.10"},
            "r.example/hetpipe-operator:1.10",
            "r.example/hetpipe-runtime:1.10",
        ),
        ({"registry": "", "operatorImage": "a@sha256:0", "runtimeImage": "b:1"}, "a@sha256:0", "b:1"),
    ],
)
def test_images(values, operator, runtime):
    image, settings = settings_of(render(values))
    assert (image, settings.runtime_image) == (operator, runtime)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"jobNamespace": ["a"]}, "jobNamespace"),
        ({"jobNamespaces": ["a,b"]}, "jobNamespaces"),
        ({"podMonitor": {"enable": True}}, "enable"),
        ({"tag": 1.10}, "tag"),
    ],
)
def test_a_wrong_value_is_refused(values, named):
    with pytest.raises(RenderError, match=named):
        render(values)


def test_digits_are_text_wherever_kubernetes_wants_text():
    flags = ["--set=tag=20261225,podLabels.build=7,nodeSelector.gpu=true,podAnnotations.port=8080"]
    for objects in (render({}, flags=flags), render({"tag": 20261225})):
        image, settings = settings_of(objects)
        assert image.endswith(":20261225")
        assert settings.runtime_image.endswith(":20261225")
    pod = pod_of(render({}, flags=flags))
    assert pod["metadata"]["labels"]["build"] == "7"
    assert (pod["spec"]["nodeSelector"], pod["metadata"]["annotations"]) == ({"gpu": "true"}, {"port": "8080"})


def test_on_openshift_the_operator_names_no_user():
    context = pod_of(render({}, flags=["--api-versions=security.openshift.io/v1"]))["spec"]["securityContext"]
    assert context.keys() == {"runAsNonRoot", "seccompProfile"}


def test_pod_defaults_autoscaling_and_kueues_rights_are_off_unless_asked_for():
    _, settings = settings_of(plain := render({"podDefaults": None, "kueue": None, "autoscaling": None}))
    assert (settings.pod_defaults, settings.most_placeholders) == (None, 0)
    defaults = {"spec": {"runtimeClassName": "nvidia"}}
    kueue = {"serviceAccount": "kueue-system/manager"}
    objects = render({"podDefaults": defaults, "kueue": kueue, "autoscaling": {"maxGpusPerJob": 8}})
    _, settings = settings_of(objects)
    assert (settings.pod_defaults, settings.most_placeholders) == (defaults, 8)
    [binding] = [item for item in every(objects, "ClusterRoleBinding") if item not in plain]
    assert binding["subjects"] == [{"kind": "ServiceAccount", "namespace": "kueue-system", "name": "manager"}]
    assert binding["roleRef"]["name"].endswith("-view")


def test_the_operator_reads_what_the_chart_sets():
    scraper = {"namespaceSelector": {"matchLabels": {"purpose": "monitoring"}}}
    values = {"jobNamespaces": ["a", "007"], "networkPolicy": {"enabled": True, "scrapers": [scraper]}}
    objects = render(values, release="team")
    _, settings = settings_of(objects)
    assert settings.job_namespaces == ("007", "a")
    assert settings.lease_name == one(objects, "ServiceAccount")["metadata"]["name"] == "team-hetpipe"
    operator, other = settings.network_policy_peers
    assert operator["namespaceSelector"]["matchLabels"] == {"kubernetes.io/metadata.name": "system"}
    assert operator["podSelector"]["matchLabels"].items() <= pod_of(objects)["metadata"]["labels"].items()
    assert other == scraper
    assert settings_of(render({}))[1].network_policy_peers is None


def test_monitoring_objects_carry_extra_labels_and_find_the_pods():
    part = {"enabled": True, "labels": {"release": "123"}}
    dashboards = part | {"namespace": "grafana", "annotations": {"folder": AWKWARD}}
    objects = render({"podMonitor": part, "alerts": part, "dashboards": dashboards, "jobNamespaces": ["a"]})
    jobs, operator = sorted(every(objects, "PodMonitor"), key=lambda item: item["metadata"]["name"])
    boards = every(objects, "ConfigMap")
    for item in (operator, jobs, one(objects, "PrometheusRule"), *boards):
        assert item["metadata"]["labels"]["release"] == "123"
    assert operator["spec"]["selector"]["matchLabels"].items() <= pod_of(objects)["metadata"]["labels"].items()
    assert jobs["spec"]["selector"]["matchExpressions"][0]["key"] == labels.ROLE
    assert jobs["spec"]["podMetricsEndpoints"][0]["port"] == labels.METRICS_PORT_NAME
    assert jobs["spec"]["namespaceSelector"] == {"matchNames": ["a"]}
    assert len(boards) == 2
    for board in boards:
        [(name, text)] = board["data"].items()
        assert json.loads(text) == json.loads((CHART / "files" / name.replace("hetpipe", "dashboard")).read_text())
        assert board["metadata"]["labels"]["grafana_dashboard"] == "1"
        assert (board["metadata"]["namespace"], board["metadata"]["annotations"]) == ("grafana", {"folder": AWKWARD})


def test_users_values_reach_the_pod_as_they_are():
    given = {"nodeSelector": {"pool": "true"}, "tolerations": [{"operator": "Exists"}], "priorityClassName": "123"}
    pod = pod_of(render(given | {"podAnnotations": {"a": AWKWARD}, "podLabels": {"app.kubernetes.io/name": "x"}}))
    assert {key: pod["spec"][key] for key in given} == given
    assert pod["metadata"]["annotations"] == {"a": AWKWARD}
    assert pod["metadata"]["labels"]["app.kubernetes.io/name"] == "hetpipe-operator"


def test_the_operator_passes_the_restricted_level(server):
    metadata = {"name": "restricted", "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
    server.request("POST", "/api/v1/namespaces", {"metadata": metadata})
    server.request("POST", "/api/v1/namespaces/restricted/serviceaccounts", {"metadata": {"name": "hetpipe"}})
    pod = {"metadata": {"name": "operator"}, "spec": pod_of(render({}))["spec"]}
    created = server.request("POST", "/api/v1/namespaces/restricted/pods?fieldValidation=Strict", pod)
    assert created["spec"]["securityContext"]["runAsUser"] == 65532


def test_upgrade_changes_the_crd_and_uninstall_keeps_jobs(tmp_path):
    newer = shutil.copytree(CHART, tmp_path / "chart")
    crd = yaml.safe_load((newer / "files/crd.yaml").read_text())
    crd["spec"]["names"]["shortNames"].append("newer")
    (newer / "files/crd.yaml").write_text(yaml.safe_dump(crd))
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "kept"}}
    release, values = "r" * 53, ["--set=registry=registry.example", "--set=dashboards.enabled=true"]
    with running_api_server(tmp_path) as server:
        server.run("helm", "install", release, CHART, *values)
        server.await_crds()
        server.kubectl("apply", "-f", "-", stdin=json.dumps(job | {"spec": {"task": "m:f", "batchSize": 1}}))
        server.run("helm", "upgrade", release, newer, *values)
        assert "newer" in server.kubectl("get", "crd", "-o", "jsonpath={..spec.names.shortNames}").stdout
        server.run("helm", "uninstall", release)
        assert server.kubectl("get", "hpj,deployments", "-o", "name").stdout == "hetpipejob.hetpipe.io/kept\n"
        server.run("helm", "install", release, CHART, *values)
