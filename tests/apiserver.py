"""A real Kubernetes API server on loopback, with RBAC on and no nodes.

@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with running_api_server(tmp_path_factory.mktemp("kubernetes")) as server:
        yield server
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import urllib3

CONTROLLERS = (
    "clusterrole-aggregation-controller",
    "garbage-collector-controller",
    "namespace-controller",
    "resourceclaim-controller",
    "resourcequota-controller",
    "serviceaccount-controller",
    "statefulset-controller",
)


def find_tool(name):
    """The path of a cluster program. Without it the test is skipped, or fails when CI=true."""
    folder = Path(os.environ.get("CLUSTER_TOOLS", "/var/cache/hetpipe-cluster")) / "k8s" / "bin"
    found = shutil.which(name, path=folder) or shutil.which(name)
    if found is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"{name} is neither in {folder} nor on PATH; install it, or set CLUSTER_TOOLS")
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(check, what, seconds=60):
    """The first true value of `check()`. `what` names it, or is a function that describes the miss."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(0.1)
    return value


class Refused(Exception):
    def __init__(self, status, message):
        super().__init__(f"{status}: {message}")
        self.status = status


class ApiServer:
    """Every call is made as the cluster's admin."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.certificate = folder / "server.crt"
        self.token = secrets.token_hex(16)
        self.kubeconfig = self.write_kubeconfig("admin", self.token)
        self._pool = urllib3.PoolManager(maxsize=8, ca_certs=str(self.certificate), retries=False, timeout=60)
        self._processes = ExitStack()

    def request(self, method, path, body=None):
        """Send JSON and return JSON. PATCH is a merge patch."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        reply = self._pool.request(
            method,
            self.url + path,
            body=None if body is None else json.dumps(body),
            headers={"Authorization": f"Bearer {self.token}", "Content-Type": kind},
        )
        answer = reply.json() if "json" in reply.headers.get("Content-Type", "") else reply.data.decode()
        if reply.status >= 400:
            raise Refused(reply.status, answer.get("message") if isinstance(answer, dict) else answer)
        return answer

    def kubectl(self, *words, stdin=None, check=True):
        return self.run("kubectl", "--cache-dir", self.folder / "cache", *words, stdin=stdin, check=check)

    def run(self, tool, *words, stdin=None, check=True):
        """Run kubectl or helm against this server, and return the CompletedProcess."""
        command = [find_tool(tool), "--kubeconfig", self.kubeconfig, *words]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=180)
        assert done.returncode == 0 or not check, done.stderr
        return done

    def await_crds(self):
        """`kubectl wait` fails on a CRD that is too new to have any condition."""
        command = ("wait", "--for=condition=Established", "crd", "--all")
        wait_for(lambda: self.kubectl(*command, check=False).returncode == 0, "the CRDs")

    def service_account_kubeconfig(self, namespace, name):
        path = f"/api/v1/namespaces/{namespace}/serviceaccounts/{name}/token"
        token = self.request("POST", path, {"spec": {"expirationSeconds": 86400}})["status"]["token"]
        return self.write_kubeconfig(f"{namespace}-{name}", token)

    def write_kubeconfig(self, name, token):
        cluster = {"server": self.url, "certificate-authority": str(self.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name}}],
            "current-context": "test",
        }
        path = self.folder / f"{name}.kubeconfig"
        path.write_text(json.dumps(config))
        path.chmod(0o600)
        return path

    def start(self, flags=()):
        key, tokens = self.folder / "server.key", self.folder / "tokens.csv"
        subject = ["-subj", "/CN=kube-apiserver", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-keyout", key, "-out", self.certificate]
        command = [find_tool("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files]
        subprocess.run(command, check=True, capture_output=True)
        tokens.write_text(f"{self.token},admin,admin,system:masters\n")
        etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._spawn(
            "etcd",
            f"--data-dir={self.folder / 'etcd'}",
            "--unsafe-no-fsync",
            f"--listen-client-urls={etcd}",
            f"--advertise-client-urls={etcd}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        )
        process = self._spawn(
            "kube-apiserver",
            f"--etcd-servers={etcd}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--secure-port={self.port}",
            "--service-cluster-ip-range=10.79.0.0/16",
            f"--tls-cert-file={self.certificate}",
            f"--tls-private-key-file={key}",
            f"--token-auth-file={tokens}",
            "--authorization-mode=RBAC",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--kubelet-preferred-address-types=InternalIP",
            *flags,
        )
        wait_for(lambda: self._ready(process), f"the API server; see {self.folder}", 180)

    def start_controllers(self):
        """Install CRDs first, or the garbage collector takes 30 s to learn of them. Nothing schedules or runs pods."""
        self._spawn(
            "kube-controller-manager",
            f"--kubeconfig={self.kubeconfig}",
            f"--controllers={','.join(CONTROLLERS)}",
            "--leader-elect=false",
            "--secure-port=0",
            "--kube-api-qps=500",
            "--kube-api-burst=1000",
        )
        accounts = "/api/v1/namespaces/default/serviceaccounts"
        wait_for(lambda: self.request("GET", accounts)["items"], f"the controller manager; see {self.folder}", 120)

    def start_scheduler(self, name):
        """The real scheduler, for pods with this `schedulerName` only."""
        config = {
            "apiVersion": "kubescheduler.config.k8s.io/v1",
            "kind": "KubeSchedulerConfiguration",
            "clientConnection": {"kubeconfig": str(self.kubeconfig)},
            "leaderElection": {"leaderElect": False},
            "profiles": [{"schedulerName": name}],
        }
        (self.folder / "scheduler.json").write_text(json.dumps(config))
        return self._spawn("kube-scheduler", f"--config={self.folder / 'scheduler.json'}", "--secure-port=0")

    def stop(self):
        self._processes.close()
        self._pool.clear()
        shutil.rmtree(self.folder / "etcd", ignore_errors=True)

    def _spawn(self, tool, *flags):
        with (self.folder / f"{tool}.log").open("ab") as log:
            process = subprocess.Popen([find_tool(tool), *flags], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self._processes.callback(process.wait)
        self._processes.callback(process.kill)
        return process

    def _ready(self, process):
        assert process.poll() is None, (self.folder / "kube-apiserver.log").read_text()[-2000:]
        try:
            return self.request("GET", "/readyz") == "ok" and self.request("GET", "/api/v1/namespaces/default")
        except (Refused, urllib3.exceptions.HTTPError):
            return False


@contextmanager
def running_api_server(folder, flags=()):
    server = ApiServer(Path(folder))
    try:
        server.start(flags)
        yield server
    finally:
        server.stop()
