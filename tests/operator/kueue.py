"""Stands in for Kueue: loose CRDs under its names, and the decisions that its scheduler writes into a Workload."""

from hetpipe_core.kube_api import path
from tests.apiserver import Refused, wait_for
from tests.operator.kubelet import now

_KINDS = {
    "clusterqueues": ("ClusterQueue", "Cluster"),
    "localqueues": ("LocalQueue", "Namespaced"),
    "workloads": ("Workload", "Namespaced"),
    "resourceflavors": ("ResourceFlavor", "Cluster"),
    "workloadpriorityclasses": ("WorkloadPriorityClass", "Cluster"),
}
_API = "kueue.x-k8s.io/v1beta2"


def install_kueue_api(server):
    for plural, (kind, scope) in _KINDS.items():
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        version = {"name": "v1beta2", "served": True, "storage": True, "subresources": {"status": {}}, "schema": schema}
        names = {"kind": kind, "plural": plural}
        spec = {"group": "kueue.x-k8s.io", "scope": scope, "names": names, "versions": [version]}
        body = {"metadata": {"name": f"{plural}.kueue.x-k8s.io"}, "spec": spec}
        server.request("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", body)
    server.await_crds()


class Kueue:
    def __init__(self, site):
        self.site = site
        self.add("resourceflavors", "any", spec={})

    def add(self, plural, short, **fields):
        body = {"apiVersion": _API, "kind": _KINDS[plural][0], "metadata": {"name": self.site.node(short)}, **fields}
        return self.site.create_in_cluster(path(plural), body)["metadata"]["name"]

    def workload(self, job, check=lambda workload: True):
        def find():
            return [workload for workload in job.own("workloads") if check(workload)]

        return wait_for(find, lambda: f"a Workload among {job.own('workloads')}; the job has {job.status}")[0]

    def admit(self, job, flavor=lambda pod_set: "any", count=lambda pod_set: pod_set["count"]):
        assignments = [
            {"name": one["name"], "count": count(one), "flavors": {"cpu": self.site.node(flavor(one))}}
            for one in self.workload(job)["spec"]["podSets"]
        ]
        admission = {"clusterQueue": "shared", "podSetAssignments": assignments}
        changes = {"QuotaReserved": (True, "QuotaReserved"), "Admitted": (True, "Admitted")}
        self._decide(job, changes | {"Evicted": (False, "QuotaReserved")}, admission=admission)

    def keep_pending(self, job, message):
        self._decide(job, {"QuotaReserved": (False, "Pending")}, message)

    def evict(self, job, reason, message):
        self._decide(job, {"Evicted": (True, reason)}, message)

    def _decide(self, job, changes, message="", **fields):
        def write():
            workload = self.workload(job)
            status = workload.get("status", {})
            conditions = {condition["type"]: condition for condition in status.get("conditions", ())}
            for kind, (holds, reason) in changes.items():
                fixed = {"type": kind, "message": message, "lastTransitionTime": now()}
                conditions[kind] = fixed | {"status": str(holds), "reason": reason}
            status |= fields | {"conditions": list(conditions.values())}
            at = self.site.at("workloads", workload["metadata"]["name"])
            try:
                return self.site.server.request("PUT", f"{at}/status", workload | {"status": status})
            except Refused as error:
                assert error.status == 409, error

        wait_for(write, "the decision to be written")
