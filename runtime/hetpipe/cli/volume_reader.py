"""A pod that mounts a claim read-only, and runs `hetpipe.launch.pod.files` there through `exec`."""

import inspect
import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import websocket
from kubernetes import client, stream

from hetpipe.cli.cluster import Connection
from hetpipe.launch.pod import files
from hetpipe_core.api.job import GROUP
from hetpipe_core.api.pod_template import ASSIGNED_USER, MAIN_CONTAINER, Object, main_container, merge, with_defaults
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus import GPU_TOLERATION
from hetpipe_core.kube_api import TRANSIENT, ApiError

MOUNT = "/hetpipe/output"
RIGHTS = "the right to create and exec into pods in the namespace, as in the `edit` role"
_SILENCE_SECONDS = 300
_STDOUT, _STDERR, _STATUS = 1, 2, 3
_KEPT = ("imagePullSecrets", "nodeSelector", "securityContext", "serviceAccountName", "tolerations")
_HOPELESS = ("ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "CreateContainerConfigError")


class Broken(HetPipeError):
    """The stream ended early. Asking again may work."""


@dataclass(frozen=True)
class VolumeFolder:
    """A job's folder on a claim, and what a pod needs to read it."""

    claim: str
    folder: str
    image: str
    template: Object
    """The job's template for servers."""
    job: Object | None = None
    """An owner reference."""


def reader_pod(source: VolumeFolder, node: str | None, assigned_user: bool = False) -> Object:
    """It runs as the servers did, so it can read their files, but has none of their other containers or volumes."""
    own, own_main = source.template.get("spec") or {}, main_container(source.template)
    main: Object = {
        "name": MAIN_CONTAINER,
        "image": source.image,
        "command": _command("idle"),
        "resources": {"requests": {"cpu": "10m", "memory": "64Mi"}, "limits": {"cpu": "1", "memory": "256Mi"}},
        "volumeMounts": [{"name": "output", "mountPath": MOUNT, "readOnly": True}],
        **{key: own_main[key] for key in ("imagePullPolicy", "securityContext") if key in own_main},
    }
    spec: Object = {
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 1,
        "containers": [main],
        "tolerations": [GPU_TOLERATION],
        "volumes": [{"name": "output", "persistentVolumeClaim": {"claimName": source.claim, "readOnly": True}}],
    }
    if node is not None:
        term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
        spec["affinity"] = {
            "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
        }
    metadata = {
        "generateName": "hetpipe-fetch-",
        "labels": {f"{GROUP}/role": "fetch"},
        "annotations": ASSIGNED_USER if assigned_user else {},
        "ownerReferences": [source.job] if source.job else [],
    }
    return with_defaults(merge({"spec": {key: own.get(key) for key in _KEPT}}, {"metadata": metadata, "spec": spec}))


class ReaderPod:
    """Runs commands in a pod that has started."""

    def __init__(self, cluster: Connection, name: str) -> None:
        self._api, self._namespace, self._name = client.CoreV1Api(cluster.connection), cluster.namespace, name
        # Every cluster and client version speaks this one, and the API server passes it through untranslated.
        cluster.connection.set_default_header("sec-websocket-protocol", "v4.channel.k8s.io")

    def text(self, *words: str) -> str:
        return b"".join(self.run(*words)).decode()

    def run(self, *words: str) -> Iterator[bytes]:
        options = {"container": MAIN_CONTAINER, "command": _command(*words), "stdout": True, "stderr": True}
        method = self._api.connect_get_namespaced_pod_exec
        try:
            socket = stream.stream(method, self._name, self._namespace, _preload_content=False, **options).sock
        except client.ApiException as error:
            cause = str(error.reason).partition(" -+-+- ")[0]  # a refused WebSocket's headers follow this
            raise HetPipeError(f"cannot run a command in the pod {self._name} ({cause}); get {RIGHTS}") from None
        socket.settimeout(_SILENCE_SECONDS)
        said = {_STDERR: b"", _STATUS: b""}
        try:
            while (frame := socket.recv_data())[0] != websocket.ABNF.OPCODE_CLOSE:
                channel, data = frame[1][0], frame[1][1:]
                if channel == _STDOUT:
                    yield data
                elif channel in said:
                    said[channel] += data
        except (OSError, websocket.WebSocketException) as error:
            if not said[_STATUS]:
                raise Broken(f"the connection to the pod {self._name} broke ({error}); run the command again") from None
        finally:
            socket.shutdown()
        status = json.loads(said[_STATUS] or "{}")
        if status.get("status") != "Success":
            cause = said[_STDERR].decode(errors="replace").strip().rpartition("\n")[2] or status.get("message", "")
            raise Broken(f"reading in the pod {self._name} failed ({cause or 'it was cut off'}); run the command again")


@contextmanager
def open_reader(cluster: Connection, source: VolumeFolder, seconds: float) -> Iterator[ReaderPod]:
    name = _create_pod(cluster, source)["metadata"]["name"]
    try:
        _await_start(cluster, name, seconds)
        yield ReaderPod(cluster, name)
    finally:
        with suppress(*TRANSIENT):  # it also ends by itself
            cluster.api.delete(cluster.at("pods", name))


def _create_pod(cluster: Connection, source: VolumeFolder) -> Object:
    """A cluster that assigns users itself, as OpenShift does, refuses a pod that names one."""
    node = _node_of_claim(cluster, source.claim)
    try:
        return cluster.api.create(cluster.at("pods"), reader_pod(source, node))
    except ApiError as error:
        if not (error.refusal and re.search("runAsUser|runAsGroup|fsGroup", str(error))):
            raise
    return cluster.api.create(cluster.at("pods"), reader_pod(source, node, assigned_user=True))


def _command(*words: str) -> list[str]:
    return ["python", "-I", "-c", inspect.getsource(files), *words]


def _node_of_claim(cluster: Connection, claim: str) -> str | None:
    """A ReadWriteOnce volume that is in use can be mounted only where it already is."""
    if "ReadWriteMany" in cluster.require("persistentvolumeclaims", claim)["spec"]["accessModes"]:
        return None
    for pod in cluster.api.items(cluster.at("pods"), fieldSelector="status.phase=Running"):
        if any(v.get("persistentVolumeClaim", {}).get("claimName") == claim for v in pod["spec"].get("volumes", ())):
            return str(pod["spec"]["nodeName"])
    return None


def _await_start(cluster: Connection, name: str, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while (status := cluster.require("pods", name, "run the command again")["status"])["phase"] != "Running":
        states = [state for container in status.get("containerStatuses", ()) for state in container["state"].values()]
        hopeless = status["phase"] != "Pending" or any(state.get("reason") in _HOPELESS for state in states)
        if hopeless or time.monotonic() > deadline:
            said = [part.get("message") for part in (status, *states, *status.get("conditions", ()))]
            why = next(filter(None, said), status["phase"])
            advice = "check the image" if hopeless else "check the volume's node, or raise --timeout"
            raise HetPipeError(f"the pod that reads the volume did not start ({why}); {advice}")
        time.sleep(0.5)
