"""What managed and shared clusters add: limit ranges, assigned users, pod defaults and autoscalers."""

import json

from hetpipe_core.gpus.objects import amounts
from tests.apiserver import Refused, wait_for
from tests.operator.models import GPU, foreign_pod
from tests.operator.site import holds

POLICIES = "/apis/admissionregistration.k8s.io/v1/validatingadmissionpolicies"
BINDINGS = "/apis/admissionregistration.k8s.io/v1/validatingadmissionpolicybindings"


def limit(site, **rule):
    site.create("limitranges", {"metadata": {"name": "limits"}, "spec": {"limits": [{"type": "Container", **rule}]}})


def test_a_limit_ranges_small_default_does_not_get_pods_refused(site):
    limit(site, default={"cpu": "100m", "memory": "128Mi"}, min={"cpu": "100m"}, maxLimitRequestRatio={"cpu": "1500m"})
    site.add_nodes("a", "b", gpus=1)
    job = site.apply()
    assert job.reaches("Running")["restarts"] == 0
    assert job.pods_ever("link")
    for pod in job.pods():
        requests, limits = (amounts(pod["spec"]["containers"][0]["resources"][kind]) for kind in ("requests", "limits"))
        assert limits["memory"] == 2 * requests["memory"]


def test_a_limit_range_that_is_too_tight_is_named_and_the_template_is_not(site):
    limit(site, max={"memory": "256Mi"})
    site.add_nodes("a")
    message = site.apply().waits("LimitRange")["message"]
    assert ("maximum memory usage" in message, "podTemplate" in message) == (True, False)


def test_a_cluster_that_assigns_users_gets_pods_that_name_none(site):
    """A policy refuses what OpenShift's restricted-v2 would."""
    context = "object.spec.securityContext"
    check = f"!has({context}) || !(has({context}.runAsUser) || has({context}.runAsGroup) || has({context}.fsGroup))"
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}
    here = {"matchLabels": {"kubernetes.io/metadata.name": site.name}}
    spec = {
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
        "validations": [{"expression": check, "message": "runAsUser: must be in the namespace's range"}],
    }
    site.create_in_cluster(POLICIES, {"metadata": {"name": site.name}, "spec": spec})
    binding = {"policyName": site.name, "validationActions": ["Deny"]}
    site.create_in_cluster(BINDINGS, {"metadata": {"name": site.name}, "spec": binding})

    def enforced():
        pod = foreign_pod("probe", "nowhere")
        pod["spec"]["securityContext"] = {"runAsUser": 1}
        try:
            site.server.request("POST", f"{site.at('pods')}?dryRun=All", pod)
        except Refused:
            return True

    wait_for(enforced, "the policy")
    site.add_nodes("a", gpus=1)
    site.add_claim()
    job = site.apply(output={"claimName": "results"})
    assert job.reaches("Running")["restarts"] == 0
    assert all(pod["spec"]["securityContext"]["runAsNonRoot"] for pod in job.pods())


def test_the_charts_pod_defaults_lie_under_the_template_and_a_change_of_them_restarts_nothing(site, operator_with):
    site.create_in_cluster("/apis/node.k8s.io/v1/runtimeclasses", {"metadata": {"name": site.name}, "handler": "nv"})
    defaults = {"metadata": {"labels": {"a": "chart", "b": "chart"}}, "spec": {"runtimeClassName": site.name}}
    first = operator_with(pod_defaults=json.dumps(defaults))
    site.add_nodes("a", gpus=1)
    job = site.apply(podTemplate={"metadata": {"labels": {"b": "own"}}})
    job.reaches("Running")
    for pod in (*job.pods(), *job.pods_ever("profile")):
        marks = pod["metadata"]["labels"]
        assert (pod["spec"]["runtimeClassName"], marks["a"], marks["b"]) == (site.name, "chart", "own")

    first.stop()
    operator_with()
    job.edit(backoffLimit=7)
    assert job.until(lambda status: status["observedGeneration"] == 2)["phase"] == "Running"


def test_a_job_asks_an_autoscaler_for_cards_where_the_admin_allows_it(site, operator_with):
    operator_with(most_placeholders=4)
    site.kubelet.starts = lambda pod: "placeholder" not in pod["metadata"]["name"]
    site.add_nodes("a", gpus=1)
    greedy, job = site.apply("greedy", devices={"min": 5}), site.apply(devices={"min": 3})
    greedy.waits("CannotFit")
    job.waits("ScalingUp")
    assert (greedy.pods(), len(job.pods())) == ([], 3)
    for pod in job.pods():
        assert (pod["spec"]["nodeSelector"], "affinity" in pod["spec"]) == ({"site": site.name}, False)
        assert pod["spec"]["containers"][0]["resources"]["limits"][GPU] == "1"
        assert "karpenter.sh/do-not-disrupt" not in pod["metadata"]["annotations"]

    site.kubelet.bind(job.pods()[0], site.node("a"))
    job.edit(startDeadlineSeconds=2)
    job.until(lambda status: holds(status, "Waiting") == "CannotFit" and not job.pods())
    job.edit(startDeadlineSeconds=900)
    job.waits("ScalingUp")

    site.kubelet.bind(job.pods()[0], site.node("a"))
    site.add_nodes("new", gpus=2)
    assert job.reaches("Running")["gpus"] == 3
    assert job.pods("placeholder") == []
