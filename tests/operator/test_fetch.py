"""`hetpipe fetch` through a real API server, as a user with the `edit` role."""

import json
import random

import pytest

from hetpipe.cli import main
from hetpipe.cli.fetch import is_wanted
from hetpipe_core.errors import HetPipeError
from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.kubelet import label

FOLDER = "runs/it's $(one)"
FILES = {
    "model.safetensors": random.Random(0).randbytes(200_000),
    "summary.json": b"{}",
    "adapter/empty file": b"",
    "checkpoints/000001/state.json": b"[]",
}


@pytest.fixture
def job(site, streams, monkeypatch):
    site.add_nodes("a", gpus=1)
    site.add_claim()
    streams.serve(site, "a")
    site.create("serviceaccounts", {"metadata": {"name": "user"}})
    site.server.kubectl(
        "create", "rolebinding", "user", "--clusterrole=edit", f"--serviceaccount={site.name}:user", "-n", site.name
    )
    kubeconfig = str(site.server.service_account_kubeconfig(site.name, "user"))
    monkeypatch.setenv("KUBECONFIG", kubeconfig)

    def starts(pod):
        if label(pod, labels.ROLE) == "fetch":
            site.kubelet.bind(pod, site.node("a"))
            site.kubelet.set_status(pod, phase="Running")
        return label(pod, labels.ROLE) != "fetch"

    site.kubelet.starts = starts
    job = site.apply(output={"claimName": "results", "path": FOLDER})
    job.reaches("Running")
    for name, content in (FILES | {"owner.json": json.dumps({"job": "job", "owner": job.uid}).encode()}).items():
        (streams.volume / FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
        (streams.volume / FOLDER / name).write_bytes(content)
    return job


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_arrive_whole_even_over_a_stream_that_keeps_breaking(site, streams, job, tmp_path):
    job.finish()
    streams.cut_after = 2**16
    assert main(["fetch", "job", str(tmp_path / "out"), "-n", site.name]) == 0
    assert contents(tmp_path / "out") == {name: data for name, data in FILES.items() if "checkpoints" not in name}
    assert [
        pod
        for pod in site.list("pods")
        if label(pod, labels.ROLE) == "fetch" and "deletionTimestamp" not in pod["metadata"]
    ] == []

    job.delete()
    assert (
        main(
            [
                "fetch",
                FOLDER,
                str(tmp_path / "all"),
                "-n",
                site.name,
                "--claim=results",
                "--image=python",
                "--checkpoints",
            ]
        )
        == 0
    )
    assert contents(tmp_path / "all") == FILES


def test_what_cannot_be_fetched_is_explained(site, streams, job, tmp_path, capsys):
    def complaint(name, *flags):
        assert main(["fetch", name, str(tmp_path / "out"), "-n", site.name, *flags]) == 1
        return capsys.readouterr().err

    assert '"other" not found' in complaint("other")
    assert "forbidden" in complaint("job", "-n", "default")
    site.apply("volatile")
    assert "no spec.output" in complaint("volatile")
    (streams.volume / FOLDER / "model.safetensors").unlink()
    assert "--checkpoints" in complaint("job")
    (streams.volume / FOLDER / "owner.json").write_text('{"job": "earlier", "owner": "1"}')
    assert "another job (earlier)" in complaint("job")
    assert not (tmp_path / "out").exists()

    readers = [pod for pod in site.kubelet.seen.values() if label(pod, labels.ROLE) == "fetch"]
    assert all(site.node("a") in json.dumps(pod["spec"]["affinity"]) for pod in readers)


def test_on_a_cluster_that_assigns_users_the_reading_pod_names_none(site, job, tmp_path):
    job.finish()
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}
    here = {"matchLabels": {"kubernetes.io/metadata.name": site.name}}
    policy = {
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
        "validations": [{"expression": "!has(object.spec.securityContext.runAsUser)", "message": "no runAsUser"}],
    }
    binding = {"policyName": site.name, "validationActions": ["Deny"]}
    for plural, spec in (("validatingadmissionpolicies", policy), ("validatingadmissionpolicybindings", binding)):
        body = {"metadata": {"name": site.name}, "spec": spec}
        site.create_in_cluster(f"/apis/admissionregistration.k8s.io/v1/{plural}", body)

    def fetched_with_no_user():
        """The policy takes a moment to come into force."""
        assert main(["fetch", "job", str(tmp_path / "out"), "-n", site.name]) == 0
        readers = [pod for pod in site.kubelet.seen.copy().values() if label(pod, labels.ROLE) == "fetch"]
        return any("runAsUser" not in pod["spec"]["securityContext"] for pod in readers)

    wait_for(fetched_with_no_user, "a pod that names no user")


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a/../../x", "..\\x", ""])
def test_no_file_lands_outside_the_directory(name):
    with pytest.raises(HetPipeError, match="outside"):
        is_wanted(name, checkpoints=True)
