"""A job on the cluster under test: its status, its pods, and what its server 0 says."""

import json
import time
from contextlib import contextmanager, suppress

from hetpipe.reporting.rows import HISTORY_FILE
from hetpipe_core.api.pod_template import MAIN_CONTAINER
from hetpipe_core.formats.attempt import COORDINATOR, HTTP_PORT, PROGRESS_PATH, Progress
from hetpipe_operator.builders.training import OUTPUT_DIR

PATIENCE_SECONDS = 400
_READ_PROGRESS = f"""
import http.client
link = http.client.HTTPConnection("127.0.0.1", {HTTP_PORT}, timeout=20)
link.request("GET", "{PROGRESS_PATH}")
print(link.getresponse().read().decode())
"""
_KILL_MAIN_PROCESS = """
import os, pathlib
commands = pathlib.Path("/proc").glob("[0-9]*/cmdline")
ids = [int(path.parent.name) for path in commands if b"hetpipe.process" in path.read_bytes().split(bytes(1))]
os.kill(min(ids), 9)
"""


@contextmanager
def timed(what):
    began = time.monotonic()
    yield
    print(f"{time.monotonic() - began:.0f} s {what}")


def running(status):
    return status.get("phase") == "Running"


def nodes_of(pods):
    return {process: pod["spec"].get("nodeName") for process, pod in pods.items()}


def lives_of(pods):
    """By process: equal only while the same container runs in the same pod."""
    return {
        process: (pod["metadata"]["uid"], [each["state"] for each in pod["status"].get("containerStatuses", ())])
        for process, pod in pods.items()
    }


class ClusterJob:
    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name

    @classmethod
    def apply(cls, cluster, manifest):
        cluster.apply(manifest)
        return cls(cluster, manifest["metadata"]["name"])

    def edit(self, **spec):
        self.cluster.kubectl("patch", "hpj", self.name, "--type=merge", "--patch", json.dumps({"spec": spec}))

    def delete(self):
        self.cluster.kubectl("delete", "hpj", self.name)

    def status(self):
        return self.cluster.get("hpj", self.name).get("status", {})

    def all_pods(self):
        return self.cluster.get("pods", f"--selector=hetpipe.io/job={self.name}")["items"]

    def pods(self, roles=("stage", "server")):
        """Those that hold a place on a node, by process."""
        return {
            pod["metadata"]["labels"]["hetpipe.io/process"]: pod
            for pod in self.all_pods()
            if pod["metadata"]["labels"]["hetpipe.io/role"] in roles
            and pod["status"]["phase"] not in ("Succeeded", "Failed")
        }

    def stages(self):
        return self.pods(roles=["stage"])

    def progress(self):
        """Straight from server 0, since the status follows it only every 15 s, and only while an operator lives."""
        return Progress.model_validate_json(self._exec(COORDINATOR, "python", "-IS", "-c", _READ_PROGRESS))

    def history(self):
        text = self._exec(COORDINATOR, "cat", f"{OUTPUT_DIR}/{self.name}/{HISTORY_FILE}")
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def kill(self, process):
        with suppress(AssertionError):  # its container may end before the command does
            self._exec(process, "python", "-IS", "-c", _KILL_MAIN_PROCESS)

    def fetch(self, folder):
        """Returns the summary."""
        self.cluster.hetpipe("fetch", self.name, folder)
        return json.loads((folder / "summary.json").read_text())

    def wait_for(self, read, check):
        """The first result of `read` that passes `check`."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not check(found := read()):
            assert time.monotonic() < deadline, f"{self.name} stays at {found}\n{json.dumps(self.status(), indent=1)}"
            time.sleep(1)
        return found

    def await_status(self, check):
        status = self.wait_for(self.status, lambda status: status.get("phase") == "Failed" or check(status))
        assert status.get("phase") != "Failed", json.dumps(status, indent=1)
        return status

    def await_phase(self, phase):
        return self.await_status(lambda status: status.get("phase") == phase)

    def await_attempt_after(self, status):
        """The status once a later attempt trains."""
        number = status["attempt"]["number"]
        return self.await_status(lambda now: running(now) and now["attempt"]["number"] > number)

    def await_more_samples(self):
        """As the operator reports them."""
        before = self.status().get("samples", 0)
        return self.await_status(lambda status: running(status) and status.get("samples", 0) > before)

    def await_workers(self, count):
        """Until this many workers train together, and have merged a wave. Returns their numbers."""

        def complete(progress):
            return len(progress.membership.batch_sizes) == count

        changed = self.wait_for(self.progress, complete)
        trained = self.wait_for(self.progress, lambda now: complete(now) and now.samples > changed.samples)
        return set(trained.membership.batch_sizes)

    def suspend(self):
        self.edit(suspend=True)
        status = self.await_status(lambda now: now["phase"] == "Suspended" and now["attempt"]["state"] == "Over")
        assert not self.pods()
        return status

    def _exec(self, process, *command):
        pod = self.pods()[process]["metadata"]["name"]
        return self.cluster.kubectl("exec", pod, f"--container={MAIN_CONTAINER}", "--", *command)
