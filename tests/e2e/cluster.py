"""The cluster under test, driven with the commands that the docs give."""

import json
import os
import shlex
import subprocess
import sys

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

    def hetpipe(self, *words):
        return self.run(sys.executable, "-m", "hetpipe", *words, "--namespace", NAMESPACE)

    def release(self, verb, *flags, chart=CHART):
        self.helm(verb, RELEASE, chart, "--wait", *self.images, f"--set=jobNamespaces={{{NAMESPACE}}}", *flags)

    def get(self, *words, namespace=NAMESPACE):
        return json.loads(self.kubectl("get", *words, "--output=json", namespace=namespace))

    def apply(self, item):
        self.kubectl("apply", "-f", "-", stdin=json.dumps(item))

    def add_claim(self, name, size):
        spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}
        self.apply({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec})

    def operators(self):
        """The node of each operator pod that is not being deleted, by the pod's uid."""
        pods = self.get("pods", f"--selector={OPERATOR}", namespace=OPERATOR_NAMESPACE)["items"]
        living = (pod for pod in pods if "deletionTimestamp" not in pod["metadata"])
        return {pod["metadata"]["uid"]: pod["spec"].get("nodeName") for pod in living}

    def kill_operator(self):
        before = self.operators()
        assert before, "there is no operator to kill"
        self.kubectl("delete", "pods", "-l", OPERATOR, "--grace-period=0", "--force", namespace=OPERATOR_NAMESPACE)

    def crash_node(self, node):
        self.run(*shlex.split(os.environ["E2E_CRASH_NODE"]), node)

    def start_node(self, node):
        self.run(*shlex.split(os.environ["E2E_START_NODE"]), node)

    def report(self):
        return "\n".join(
            [
                self.kubectl("get", "hpj,pods,pvc", "--output=wide"),
                self.kubectl("events")[-6000:],
                self.kubectl("logs", f"--selector={OPERATOR}", "--tail=60", namespace=OPERATOR_NAMESPACE),
            ]
        )
