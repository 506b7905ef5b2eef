"""One test's share of the cluster: a namespace, and nodes that only its jobs select."""

import secrets
import time
from contextlib import suppress

from hetpipe_core import kube_api
from hetpipe_core.api.pod_template import merge
from hetpipe_core.formats.attempt import Progress, read_attempt
from hetpipe_operator import labels
from tests.apiserver import Refused, wait_for
from tests.operator.kubelet import Kubelet, label
from tests.operator.models import foreign_pod, job_object, node_object

QUIET_SECONDS = 1.5


def condition(status, kind):
    return next((entry for entry in status.get("conditions", ()) if entry["type"] == kind), {})


def holds(status, kind):
    """The condition's reason, if it is true."""
    return condition(status, kind)["reason"] if condition(status, kind).get("status") == "True" else None


class Site:
    def __init__(self, server):
        self.server, self.name = server, f"site-{secrets.token_hex(3)}"
        server.request("POST", "/api/v1/namespaces", {"metadata": {"name": self.name}})
        wait_for(lambda: self.list("serviceaccounts"), "the namespace's ServiceAccount")
        self.kubelet = Kubelet(server, self.name)
        self._cluster_objects = []

    def close(self):
        self.kubelet.stop()
        with suppress(Refused):
            self.server.request("DELETE", self.at("hetpipejobs"))
            self.server.request("DELETE", self.at("statefulsets"))
            self.server.request("DELETE", self.at("pods"), {"gracePeriodSeconds": 0})
        for path in self._cluster_objects:
            with suppress(Refused):
                self.server.request("DELETE", path)

    def at(self, plural, name=""):
        return kube_api.path(plural, self.name, name or None)

    def create(self, plural, body):
        return self.server.request("POST", self.at(plural), body)

    def create_in_cluster(self, path, body):
        self._cluster_objects.append(f"{path}/{body['metadata']['name']}")
        return self.server.request("POST", path, body)

    def list(self, plural):
        return self.server.request("GET", self.at(plural))["items"]

    def node(self, short):
        return f"{self.name}-{short}"

    def add_nodes(self, *shorts, labels=None, **options):
        for short in shorts:
            body = node_object(self.node(short), labels={"site": self.name} | (labels or {}), **options)
            self.create_in_cluster("/api/v1/nodes", body)
            self.server.request("PATCH", f"/api/v1/nodes/{self.node(short)}", {"spec": {"taints": None}})

    def set_ready(self, node, ready):
        conditions = [{"type": "Ready", "status": "True" if ready else "Unknown"}]
        self.server.request("PATCH", f"/api/v1/nodes/{node}/status", {"status": {"conditions": conditions}})

    def add_claim(self, name="results", node=None, mode="ReadWriteOnce"):
        shared = {"accessModes": [mode], "storageClassName": ""}
        volume = shared | {"capacity": {"storage": "1Gi"}, "hostPath": {"path": "/data"}}
        if node:
            rule = {"key": "kubernetes.io/hostname", "operator": "In", "values": [self.node(node)]}
            volume["nodeAffinity"] = {"required": {"nodeSelectorTerms": [{"matchExpressions": [rule]}]}}
        self.create_in_cluster("/api/v1/persistentvolumes", {"metadata": {"name": self.node(name)}, "spec": volume})
        claim = shared | {"volumeName": self.node(name), "resources": {"requests": {"storage": "1Gi"}}}
        self.create("persistentvolumeclaims", {"metadata": {"name": name}, "spec": claim})

    def add_quota(self, **hard):
        self.create("resourcequotas", {"metadata": {"name": "limits"}, "spec": {"hard": hard}})
        wait_for(lambda: self.list("resourcequotas")[0]["status"].get("used"), "the quota's first count")

    def occupy(self, short, gpus):
        """Returns a function that frees the GPUs again."""
        pod = self.create("pods", foreign_pod(f"foreign-{secrets.token_hex(3)}", self.node(short), gpus))
        return lambda: self.kubelet.remove(pod)

    def apply(self, name="job", labels=None, **spec):
        spec["podTemplate"] = merge({"spec": {"nodeSelector": {"site": self.name}}}, spec.get("podTemplate"))
        body = merge(job_object(name), {"metadata": {"labels": labels}})
        return Job(self, self.create("hetpipejobs", body | {"spec": job_object(name, **spec)["spec"]}))


class Job:
    def __init__(self, site, raw):
        self.site, self.name, self.uid = site, raw["metadata"]["name"], raw["metadata"]["uid"]
        self._at = site.at("hetpipejobs", self.name)

    def read(self):
        return self.site.server.request("GET", self._at)

    @property
    def status(self):
        return self.read().get("status", {})

    def edit(self, **spec):
        self.site.server.request("PATCH", self._at, {"spec": spec})

    def delete(self):
        self.site.server.request("DELETE", self._at)

    def until(self, check, seconds=40):
        def reached():
            status = self.status
            return status if status and check(status) else None

        return wait_for(reached, lambda: f"{self.name}, whose status is {self.status}", seconds)

    def reaches(self, phase, attempt=None):
        return self.until(lambda s: s["phase"] == phase and attempt in (None, s.get("attempt", {}).get("number")))

    def restarts(self, count=1):
        return self.until(lambda status: status["phase"] == "Running" and status["restarts"] == count)

    def waits(self, reason):
        return self.until(lambda status: holds(status, "Waiting") == reason)

    def lets_go(self):
        return self.until(lambda status: status["attempt"]["state"] == "Over")

    def stays(self):
        """Checks that nothing is written to the job for a while."""
        before = self.read()
        time.sleep(QUIET_SECONDS)
        assert self.read() == before

    def own(self, plural):
        return [item for item in self.site.list(plural) if label(item, labels.JOB_UID) == self.uid]

    def pods(self, role=None):
        return [pod for pod in self.own("pods") if role in (None, label(pod, labels.ROLE))]

    def pods_ever(self, role):
        seen = list(self.site.kubelet.seen.values())
        return [pod for pod in seen if (label(pod, labels.JOB_UID), label(pod, labels.ROLE)) == (self.uid, role)]

    def pod(self, process):
        def find():
            number = str(self.status.get("attempt", {}).get("number"))
            return [p for p in self.pods() if (label(p, labels.PROCESS), label(p, labels.ATTEMPT)) == (process, number)]

        return wait_for(find, lambda: f"the pod of {process}; the status is {self.status}")[0]

    @property
    def attempt(self):
        return read_attempt(self.site.kubelet.orders(self.pod("server-0")))

    @property
    def nodes(self):
        """The short name of each stage's node."""
        return sorted(stage.node.removeprefix(f"{self.site.name}-") for stage in self.attempt.plan.stages)

    def events(self):
        events = [event for event in self.site.list("events") if event["involvedObject"].get("uid") == self.uid]
        return [event["reason"] for event in sorted(events, key=lambda e: int(e["metadata"]["resourceVersion"]))]

    def end(self, process, reason=None, **fields):
        self.site.kubelet.end(self.pod(process), reason, **fields)

    def finish(self):
        self.reaches("Running")
        for pod in self.pods("stage"):
            self.site.kubelet.end(pod, "Succeeded")
        final = Progress(training=True, minibatches=1000, samples=8000, total_samples=8000, loss=0.25, eval_loss=0.5)
        self.end("server-0", "Succeeded", progress=final)
        return self.reaches("Succeeded")
