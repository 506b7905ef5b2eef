"""The operator's own death, its replicas, and its rights."""

import os
import signal
from collections import Counter
from pathlib import Path

import pytest

from hetpipe_core.formats.attempt import process_names
from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.conftest import BRISK, HOME, SCRAPERS
from tests.operator.installation import OperatorProcess, install_chart
from tests.operator.kubelet import label
from tests.operator.site import Site


def uids(job):
    return {pod["metadata"]["uid"] for pod in job.pods()}


def test_dying_after_any_write_makes_no_pod_twice_and_disturbs_no_other_job(site, operator, make_operator, tmp_path):
    site.add_nodes("a", gpus=3)
    bystander = site.apply("bystander", devices={"max": 1})
    bystander.reaches("Running")
    before = uids(bystander)
    operator.stop()

    writes = tmp_path / "writes"
    dying = make_operator("operator", command=(Path(__file__).with_name("dying_operator.py"), writes)).start()
    try:
        job = site.apply(args={"unprofiled": True})
        job.until(lambda status: status["phase"] == "Running", seconds=120)
        names = process_names(job.attempt.plan)
        status = job.finish()
        job.lets_go()
    finally:
        dying.stop(signal.SIGTERM)

    made = [pod for role in ("profile", "stage", "server") for pod in job.pods_ever(role)]
    assert Counter(label(pod, labels.PROCESS) for pod in made) == Counter(["profile-0", *names])
    assert (status["restarts"], status["gpus"], job.pods()) == (0, 2, [])
    assert (uids(bystander), bystander.status["restarts"]) == (before, 0)
    assert len(writes.read_text().splitlines()) > 20


def test_sigterm_ends_it_whichever_thread_gets_the_signal(operator):
    threads = {int(thread) for thread in os.listdir(f"/proc/{operator.process.pid}/task")} - {operator.process.pid}
    os.kill(min(threads), signal.SIGTERM)  # Linux prefers the thread that is named
    assert operator.process.wait(30) == 0


def test_only_one_replica_acts_and_a_paused_leader_does_not_act_again(site, operator, make_operator):
    site.add_nodes("a")
    operator.stop(signal.SIGTERM)
    first, second = make_operator("first", lease_seconds=4), make_operator("second", lease_seconds=4)
    try:
        first.start().await_leading()
        second.start().await_ready()
        site.apply("one", devices={"max": 1}).reaches("Running")
        assert second.metric("hetpipe_reconcile_seconds_count") == second.metric("hetpipe_operator_leader") == 0

        first.process.send_signal(signal.SIGSTOP)
        job = site.apply("two")
        second.await_leading()
        first.process.send_signal(signal.SIGCONT)
        assert first.process.wait(30) == 1
        job.reaches("Running")
        assert f"{site.name}/two:" not in first.log.read_text()
        assert second.stop(signal.SIGTERM) == 0
    finally:
        first.stop()
        second.stop()
    lease = site.server.request("GET", f"/apis/coordination.k8s.io/v1/namespaces/{HOME}/leases/hetpipe")
    assert not lease["spec"]["holderIdentity"]


def test_an_operator_for_chosen_namespaces_works_with_rights_to_only_those(server, site, operator, tmp_path):
    other, home = Site(server), f"{site.name}-system"
    operator.stop(signal.SIGTERM)
    kubeconfig = install_chart(server, home, "--set=crd.install=false", f"--set=jobNamespaces={{{site.name}}}")
    limited = OperatorProcess(kubeconfig, home, tmp_path / "log", job_namespaces=site.name, **BRISK).start()
    try:
        site.add_nodes("a")
        free, elsewhere = site.occupy("a", 1), other.apply()
        job = site.apply()
        assert job.reaches("Running")["gpus"] == 1
        free()
        job.finish()
        assert elsewhere.status == {}
        assert job.own("networkpolicies") == []
        assert not allowed(server, f"system:serviceaccount:{home}:hetpipe", "create", "pods", other.name)
    finally:
        limited.stop()
        other.close()
    assert not any(level in limited.log.read_text() for level in (" ERROR ", "Forbidden", "forbidden"))


def allowed(server, user, verb, resource, namespace, group=""):
    resource, _, subresource = resource.partition("/")
    about = {"verb": verb, "group": group, "resource": resource, "subresource": subresource, "namespace": namespace}
    review = {"spec": {"user": user, "resourceAttributes": about}}
    return server.request("POST", "/apis/authorization.k8s.io/v1/subjectaccessreviews", review)["status"]["allowed"]


@pytest.mark.parametrize(
    ("verb", "resource"),
    [("get", "secrets"), ("list", "secrets"), ("create", "pods/exec"), ("get", "pods/exec"), ("patch", "nodes")],
)
def test_the_operator_has_no_right_to(server, verb, resource):
    assert not any(
        allowed(server, f"system:serviceaccount:{HOME}:hetpipe", verb, resource, ns) for ns in ("default", HOME)
    )


def test_the_standard_roles_cover_jobs_but_not_their_status(site):
    for role in ("view", "edit", "admin"):
        binding = {
            "metadata": {"name": role},
            "roleRef": {"kind": "ClusterRole", "name": role},
            "subjects": [{"kind": "User", "name": role}],
        }
        site.server.request("POST", f"/apis/rbac.authorization.k8s.io/v1/namespaces/{site.name}/rolebindings", binding)

    def who_may(verb, resource):
        return [
            r for r in ("view", "edit", "admin") if allowed(site.server, r, verb, resource, site.name, "hetpipe.io")
        ]

    wait_for(lambda: who_may("list", "hetpipejobs") == ["view", "edit", "admin"], "the roles to apply")
    assert who_may("create", "hetpipejobs") == ["edit", "admin"]
    assert who_may("update", "hetpipejobs/status") == []


def test_the_network_policy_admits_the_jobs_own_pods_and_scrapers(site):
    site.add_nodes("a", gpus=1)
    job = site.apply()
    job.reaches("Running")
    ((policy,), own) = job.own("networkpolicies"), {"matchLabels": {labels.JOB_UID: job.uid}}
    assert policy["spec"]["podSelector"] == own
    assert policy["spec"]["ingress"] == [
        {"from": [{"podSelector": own}]},
        {"from": SCRAPERS, "ports": [{"protocol": "TCP", "port": 9400}]},
    ]


def test_a_deleted_job_namespace_does_not_stop_the_others(server, site, operator, tmp_path):
    doomed, home = Site(server), f"{site.name}-system"
    doomed.close()
    both = f"{site.name},{doomed.name}"
    operator.stop(signal.SIGTERM)
    kubeconfig = install_chart(server, home, "--set=crd.install=false", f"--set=jobNamespaces={{{both}}}")
    limited = OperatorProcess(kubeconfig, home, tmp_path / "log", job_namespaces=both, pod_name="same", **BRISK)

    def notices():
        wait_for(lambda: limited.metric("hetpipe_operator_unreadable_namespaces") == 1, limited.log.read_text)

    try:
        site.add_nodes("a")
        limited.start()
        first = site.apply("first", devices={"max": 1})
        first.reaches("Running")
        server.request("DELETE", f"/api/v1/namespaces/{doomed.name}")
        notices()
        first.finish()
        site.apply("second", devices={"max": 1}).reaches("Running")
        assert limited.stop() == -signal.SIGKILL

        limited.start()
        site.apply("third", devices={"max": 1}).reaches("Running")
        notices()
    finally:
        limited.stop()
    assert f"Cannot read the jobs of {doomed.name}" in limited.log.read_text()
