"""The cluster under test, driven with the commands that the docs give."""

import json
import os
import subprocess
import sys
import time

from tests.apiserver import find_tool
from tests.deploy import CHART

RELEASE = OPERATOR_NAMESPACE = "hetpipe-e2e"
NAMESPACE = "hetpipe-e2e-jobs"
OPERATOR = "app.kubernetes.io/name=hetpipe-operator"


class Cluster:
    def __init__(self, kubeconfig, registry, tag):
        self.kubeconfig = kubeconfig
        self.images = [f"--set-string=registry={registry}", f"--set-string=tag={tag}"]

    def run(self, program, *words, stdin=None):
        command = [program, *map(str, words)]
        environment = os.environ | {"KUBECONFIG": self.kubeconfig}
        done = subprocess.run(command, input=stdin, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def kubectl(self, *words, namespace=NAMESPACE, stdin=None):
        return self.run(find_tool("kubectl"), f"--namespace={namespace}", *words, stdin=stdin)

    def helm(self, *words):
        return self.run(find_tool("helm"), f"--namespace={OPERATOR_NAMESPACE}", *words)

    def release(self, verb, *flags, chart=CHART):
        self.helm(verb, RELEASE, chart, "--wait", *self.images, f"--set=jobNamespaces={{{NAMESPACE}}}", *flags)

    def fetch(self, name, folder):
        self.run(sys.executable, "-m", "hetpipe", "fetch", name, folder, "--namespace", NAMESPACE)

    def logs(self, name):
        return self.run(sys.executable, "-m", "hetpipe", "logs", name, "--namespace", NAMESPACE)

    def get(self, *words, namespace=NAMESPACE):
        return json.loads(self.kubectl("get", *words, "--output=json", namespace=namespace))

    def edit(self, name, **spec):
        self.kubectl("patch", "hpj", name, "--type=merge", "--patch", json.dumps({"spec": spec}))

    def status(self, name):
        return self.get("hpj", name).get("status", {})

    def await_status(self, name, check, seconds=600):
        deadline = time.monotonic() + seconds
        while not check(status := self.status(name)):
            assert status.get("phase") != "Failed" and time.monotonic() < deadline, json.dumps(status, indent=1)
            time.sleep(2)
        return status

    def pods(self, name, role):
        """The job's pods that hold a place on a node, by process."""
        pods = self.get("pods", f"--selector=hetpipe.io/job={name},hetpipe.io/role={role}")["items"]
        alive = (pod for pod in pods if pod["status"]["phase"] not in ("Succeeded", "Failed"))
        return {pod["metadata"]["labels"]["hetpipe.io/process"]: pod for pod in alive}

    def operator_pods(self):
        pods = self.get("pods", f"--selector={OPERATOR}", namespace=OPERATOR_NAMESPACE)["items"]
        return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]

    def report(self):
        return "\n".join(
            [
                self.kubectl("get", "hpj,pods,pvc", "--output=wide"),
                self.kubectl("events")[-6000:],
                self.kubectl("logs", f"--selector={OPERATOR}", "--tail=60", namespace=OPERATOR_NAMESPACE),
            ]
        )
