"""Plays the scheduler and the kubelets: it binds pods, writes their status, and answers for them on loopback."""

import itertools
import json
import os
import socket
import threading
import time
from contextlib import suppress
from datetime import datetime, timezone
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from hetpipe_core.formats.attempt import HTTP_PORT, Outcome, Progress, read_attempt
from hetpipe_core.formats.probing import LINK_PATH, PROFILE_PATH, LinkReport, read_probing
from hetpipe_core.formats.profile import CPU
from hetpipe_core.formats.roster import ROSTER_PATH
from hetpipe_operator import labels
from tests.apiserver import Refused
from tests.operator.coordinator import StandInCoordinator
from tests.operator.models import in_division, report

_numbers = itertools.count(2)


def loopback_address():
    number = next(_numbers)
    return f"127.{1 + os.getpid() % 250}.{number // 250}.{1 + number % 250}"


def now():
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


def label(pod, key):
    return pod["metadata"].get("labels", {}).get(key)


def attempt_of(pod):
    return label(pod, labels.JOB_UID), label(pod, labels.ATTEMPT)


def is_running(pod):
    main = next(iter(pod["status"].get("containerStatuses", ())), {})
    return "running" in main.get("state", {}) and not main["restartCount"]


def planned_node(pod):
    affinity = pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    return affinity["nodeSelectorTerms"][0]["matchFields"][-1]["values"][0]


class Kubelet:
    """For one namespace. Tests change its attributes to make pods behave otherwise."""

    def __init__(self, server, namespace):
        self.server, self.namespace = server, namespace
        self.starts = lambda pod: True
        self.removes = lambda pod: True
        self.exits = lambda pod: True
        """Whether a process that has departed from an elastic attempt ends."""
        self.report = lambda probe, spec: report(probe.product or CPU, spec.batch_size, spec.args.get("layer_mib", 1))
        self.divides = lambda asked, probe: "operators"
        """The division that a profile pod gives. With "blocks" the model has half as many layers."""
        self.link = lambda node: LinkReport(within_gbps=40, to_peer_gbps=10)
        self.progress = Progress(training=True, total_samples=8000)
        self.image_id = "registry.example/image@sha256:1111"
        self.seen = {}
        """Every pod that there has been, by UID."""
        self.coordinators = {}
        """Of elastic attempts, by the job's UID and the attempt's number."""
        self._listeners = {}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def rest(self):
        """Leave the pods as they are, but go on answering for them."""
        self._stopped.set()
        self._thread.join()

    def stop(self):
        self.rest()
        for listener in self._listeners.values():
            listener.server_close()

    def at(self, pod=None):
        return f"/api/v1/namespaces/{self.namespace}/pods" + (f"/{pod['metadata']['name']}" if pod else "")

    def set_status(self, pod, **status):
        self.server.request("PATCH", f"{self.at(pod)}/status", {"status": status})

    def bind(self, pod, node=None):
        target = {"kind": "Node", "name": node or planned_node(pod)}
        self.server.request(
            "POST", f"{self.at(pod)}/binding", {"metadata": {"name": pod["metadata"]["name"]}, "target": target}
        )

    def hold_up(self, pod, reason, message=""):
        self.bind(pod)
        self.set_status(
            pod, containerStatuses=self._containers(pod, {"waiting": {"reason": reason, "message": message}})
        )

    def end(self, pod, reason=None, terminated=None, **fields):
        """End the main container with an Outcome, or with only `terminated`. A server's is restarted at once."""
        end = {"exitCode": int(reason not in ("Succeeded", "Stopped")), "finishedAt": now()} | (terminated or {})
        if reason:
            fields = {"process": label(pod, labels.PROCESS), "reason": reason, "time": time.time()} | fields
            end["message"] = Outcome(**fields).model_dump_json()
        containers = self._containers(pod, {"running": {}})
        if pod["spec"]["restartPolicy"] == "Always":
            containers[0] |= {"lastState": {"terminated": end}, "restartCount": 1}
        else:
            containers[0]["state"] = {"terminated": end}
        alive = any("running" in container["state"] for container in containers)
        phase = "Running" if alive else "Failed" if end["exitCode"] else "Succeeded"
        self.set_status(pod, phase=phase, containerStatuses=containers)

    def start(self, pod):
        if "nodeName" not in pod["spec"]:
            self.bind(pod)
        address = loopback_address()
        self.serve(pod, address)
        running = self._containers(pod, {"running": {}})
        self.set_status(pod, phase="Running", podIP=address, podIPs=[{"ip": address}], containerStatuses=running)

    def orders(self, pod):
        name = next(v["configMap"]["name"] for v in pod["spec"]["volumes"] if v["name"] == "hetpipe-orders")
        stored = self.server.request("GET", f"/api/v1/namespaces/{self.namespace}/configmaps/{name}")
        return json.loads(stored["data"]["orders.json"])

    def serve(self, pod, address):
        process = label(pod, labels.PROCESS)
        if label(pod, labels.ROLE) == "stage":
            return
        probing = None if process.startswith("server") else read_probing(self.orders(pod))
        kubelet, coordinator = self, None
        if process == "server-0" and (orders := self.orders(pod)).get("elastic"):
            coordinator = self.coordinators[attempt_of(pod)] = StandInCoordinator(read_attempt(orders))

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                if self.path == PROFILE_PATH:
                    answer = kubelet.report(probing.probes[process], probing.spec)
                    answer = in_division(answer, kubelet.divides(probing.division, probing.probes[process]))
                elif self.path.startswith(LINK_PATH):
                    answer = kubelet.link(probing.link_nodes[process])
                elif coordinator and kubelet.progress:
                    answer = kubelet.progress.model_copy(update={"membership": coordinator.membership()})
                else:
                    answer = kubelet.progress
                self.send_response(200 if answer else 503)
                self.end_headers()
                self.wfile.write(answer.model_dump_json().encode() if answer else b"")

            def do_POST(self):
                document = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                self.send_response(coordinator.take(self.headers, document) if self.path == ROSTER_PATH else 404)
                self.end_headers()

            def log_message(self, *arguments):
                pass

        listener = self._listeners[pod["metadata"]["uid"]] = Listener((address, HTTP_PORT), Handler)
        threading.Thread(target=listener.serve_until_closed, daemon=True).start()

    def remove(self, pod):
        preconditions = {"uid": pod["metadata"]["uid"]}
        self.server.request("DELETE", self.at(pod), {"gracePeriodSeconds": 0, "preconditions": preconditions})

    def _containers(self, pod, state):
        common = {"imageID": self.image_id, "ready": False, "restartCount": 0, "state": state}
        return [{"name": c["name"], "image": c["image"]} | common for c in pod["spec"]["containers"]]

    def _run(self):
        while not self._stopped.wait(0.1):
            pods = self.server.request("GET", f"{self.at()}?labelSelector={labels.ROLE}")["items"]
            for attempt, coordinator in list(self.coordinators.items()):
                coordinator.admit(
                    {label(p, labels.PROCESS) for p in pods if attempt_of(p) == attempt and is_running(p)}
                )
            for pod in pods:
                self.seen[pod["metadata"]["uid"]] = pod
                with suppress(Refused):  # the pod changed meanwhile
                    self._tend(pod)

    def _tend(self, pod):
        if "deletionTimestamp" in pod["metadata"]:
            if self.removes(pod):
                self.remove(pod)
        elif pod["status"]["phase"] == "Pending" and "containerStatuses" not in pod["status"]:
            if self.starts(pod):
                self.start(pod)
        elif pod["spec"].get("activeDeadlineSeconds") == 1 and pod["status"]["phase"] == "Running":
            self.set_status(pod, phase="Failed", reason="DeadlineExceeded")
        elif is_running(pod) and self._has_departed(pod) and self.exits(pod):
            self.end(pod, "Stopped")

    def _has_departed(self, pod):
        coordinator = self.coordinators.get(attempt_of(pod))
        return coordinator is not None and label(pod, labels.PROCESS) in coordinator.departed


class Listener(ThreadingHTTPServer):
    timeout = 1

    def server_bind(self):
        """Without HTTPServer's lookup of the address."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)

    def serve_until_closed(self):
        with suppress(OSError, ValueError):
            while True:
                self.handle_request()
