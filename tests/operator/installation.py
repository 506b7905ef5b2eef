"""The chart on a real API server, and the operator as a process under the chart's ServiceAccount."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import urllib3
from prometheus_client.parser import text_string_to_metric_families

from tests.apiserver import free_port, wait_for

CHART = Path(__file__).resolve().parents[2] / "charts" / "hetpipe"
IMAGE = "registry.example/hetpipe-runtime:1"


def install_chart(server, namespace, *flags):
    """Returns the kubeconfig of its ServiceAccount. Nothing runs its Deployment."""
    images = [f"--set=runtimeImage={IMAGE}", "--set=operatorImage=registry.example/hetpipe-operator:1"]
    server.run("helm", "install", "hetpipe", CHART, "--namespace", namespace, "--create-namespace", *images, *flags)
    server.await_crds()
    return server.service_account_kubeconfig(namespace, "hetpipe")


class OperatorProcess:
    def __init__(self, kubeconfig, namespace, log, command=("-m", "hetpipe_operator"), **settings):
        self.port, self.log = free_port(), log
        settings = {
            "namespace": namespace,
            "runtime_image": IMAGE,
            "address": "127.0.0.1",
            "port": self.port,
        } | settings
        self._environment = {f"HETPIPE_{name.upper()}": str(value) for name, value in settings.items()}
        self._environment["KUBECONFIG"] = str(kubeconfig)
        self._command = command
        self.process = None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, *self._command], env=os.environ | self._environment, stdout=log, stderr=log
            )
        return self

    def await_ready(self):
        wait_for(lambda: self.get("/readyz") is not None, lambda: f"the operator:\n{self.log.read_text()[-3000:]}")
        return self

    def await_leading(self):
        self.await_ready()
        wait_for(lambda: self.metric("hetpipe_operator_leader"), "the operator to lead")
        return self

    def stop(self, how=signal.SIGKILL):
        if self.process is not None:
            self.process.send_signal(how)
            return self.process.wait(30)

    def get(self, path):
        try:
            reply = urllib3.request("GET", f"http://127.0.0.1:{self.port}{path}", retries=False, timeout=10)
        except urllib3.exceptions.HTTPError:
            return None
        return reply.data.decode() if reply.status == 200 else None

    def metric(self, name, **labels):
        return sum_of(self.get("/metrics") or "", name, **labels)


def sum_of(exposition, name, **labels):
    lines = "\n".join(line for line in exposition.splitlines() if line.startswith(name))
    samples = (sample for family in text_string_to_metric_families(lines) for sample in family.samples)
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())
