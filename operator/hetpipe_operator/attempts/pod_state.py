"""What a pod's status says about its process. Only the main container counts, so a sidecar cannot hold a job."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

from pydantic_core import from_json

from hetpipe_core.api.pod_template import MAIN_CONTAINER
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.kube_api import Api, Object
from hetpipe_operator import labels
from hetpipe_operator.builders.pods import ORDERS_VOLUME
from hetpipe_operator.job.view import JobView

_IMAGE_FAULTS = ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "ImageInspectError")
_CONTAINER_FAULTS = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError", "CrashLoopBackOff")
_DISRUPTIONS = {
    "PreemptionByScheduler": "Preempted",
    "DeletionByTaintManager": "NodeLost",
    "DeletionByPodGC": "NodeLost",
}
_OWN_FAULTS = ("DeadlineExceeded", "Evicted")
"""Without a DisruptionTarget condition, `Evicted` means that the pod broke one of its own limits."""
_OVER_REQUEST = re.compile(r"Container \S+ was using \S+ request is \S+ has larger consumption of memory")
"""How a kubelet that is short of RAM says that the evicted pod took more than it had asked for."""


class PodProblem(NamedTuple):
    """Something that the cluster did to a pod, or that keeps it from starting."""

    reason: str
    message: str
    time: float | None = None


def seconds(timestamp: str | None) -> float | None:
    return datetime.fromisoformat(timestamp.replace("Z", "+00:00")).timestamp() if timestamp else None


class PodState:
    """A pod of an attempt, as the API server has it now."""

    def __init__(self, raw: Object) -> None:
        self.raw = raw
        metadata, self._status = raw["metadata"], raw.get("status") or {}
        self.name: str = metadata["name"]
        self.process: str = metadata["labels"].get(labels.PROCESS, "")
        self.role: str = metadata["labels"].get(labels.ROLE, "")
        self.node: str | None = raw["spec"].get("nodeName")
        self.address: str | None = self._status.get("podIP")
        self.deleting = "deletionTimestamp" in metadata
        self.finished = self._status.get("phase") in ("Succeeded", "Failed")
        self.grace_seconds: int = raw["spec"].get("terminationGracePeriodSeconds", 30)
        self._main = _named(self._status.get("containerStatuses"), "name", MAIN_CONTAINER)
        self._earlier: Object = (self._main.get("lastState") or {}).get("terminated") or {}
        self._state: Object = self._main.get("state") or {}
        self._end: Object = self._earlier or self._state.get("terminated") or {}
        self.image_id: str = self._main.get("imageID", "")
        self.running = "running" in self._state and not self._end
        self.started = self.running or bool(self._end)
        self.restarted = bool(self._earlier) and "terminated" not in self._state

    @property
    def image(self) -> str:
        """The name by which its main container asks for its image."""
        return str(_named(self.raw["spec"]["containers"], "name", MAIN_CONTAINER).get("image"))

    @property
    def orders_name(self) -> str | None:
        """The ConfigMap that it mounts its orders from."""
        return (_named(self.raw["spec"].get("volumes"), "name", ORDERS_VOLUME).get("configMap") or {}).get("name")

    @cached_property
    def outcome(self) -> Outcome | None:
        """How the process ended. A server's container is restarted, and only its first life counts."""
        if not self._end:
            return self._failed_start()
        said = self._end.get("message") or ""
        time = seconds(self._end.get("finishedAt")) or 0.0
        if outcome := _read_outcome(said, self.process, time):
            return outcome
        if self._end.get("reason") == "OOMKilled":
            message = "it ran out of RAM. The next pods request more, unless spec.podTemplate sets their memory"
            return Outcome(process=self.process, reason="OutOfMemory", message=message, time=time)
        last_words = self._status.get("message") or said.strip().rpartition("\n")[2]
        message = f"it exited with code {self._end.get('exitCode')}" + (f": {last_words}" if last_words else "")
        return Outcome(process=self.process, reason="Crashed", message=message, traceback=said, time=time)

    @property
    def killed_for_ram(self) -> bool:
        return self._end.get("reason") == "OOMKilled" or self._evicted_for_ram is not None

    @property
    def _evicted_for_ram(self) -> str | None:
        target = _named(self._status.get("conditions"), "type", "DisruptionTarget")
        found = _OVER_REQUEST.search(f"{self._status.get('message')} {target.get('message')}")
        return found[0] if found else None

    @property
    def disruption(self) -> PodProblem | None:
        """What the cluster did to the pod."""
        target = _named(self._status.get("conditions"), "type", "DisruptionTarget")
        if excess := self._evicted_for_ram:
            message = f"its node ran out of RAM. {excess}"
            return PodProblem("OutOfMemory", message, seconds(target.get("lastTransitionTime")))
        if target.get("status") == "True" and (self.deleting or self.finished):
            reason = _DISRUPTIONS.get(target.get("reason", ""), "Evicted")
            return PodProblem(reason, target.get("message") or reason, seconds(target.get("lastTransitionTime")))
        if self.deleting:
            due = seconds(self.raw["metadata"]["deletionTimestamp"]) or 0.0
            return PodProblem(
                "PodDeleted", "it was deleted", due - self.raw["metadata"].get("deletionGracePeriodSeconds", 0)
            )
        reason = self._status.get("reason", "")
        if self.finished and reason and reason not in _OWN_FAULTS:
            return PodProblem("Evicted" if self.started else "Rejected", f"{reason}: {self._status.get('message', '')}")
        if self._end.get("reason") in ("Unknown", "ContainerStatusUnknown") and reason not in _OWN_FAULTS:
            return PodProblem("NodeLost", "its node restarted")
        return None

    @property
    def obstacle(self) -> PodProblem | None:
        """What keeps the pod from starting, as far as its status says."""
        if self.started:
            return None
        if {"name": labels.KUEUE_GATE} in (self.raw["spec"].get("schedulingGates") or ()):
            return PodProblem("Gated", "Kueue holds it back, so the job is sent through Kueue as a whole")
        scheduled = _named(self._status.get("conditions"), "type", "PodScheduled")
        if self.node is None and scheduled.get("reason") == "Unschedulable" and not self.preempting:
            return PodProblem("Unschedulable", scheduled.get("message", ""))
        for container in (*self._status.get("initContainerStatuses", ()), *self._status.get("containerStatuses", ())):
            waiting = (container.get("state") or {}).get("waiting") or {}
            said = waiting.get("message") or waiting.get("reason")
            if waiting.get("reason") in _IMAGE_FAULTS:
                advice = "check the image's name and spec.podTemplate's imagePullSecrets"
                return PodProblem("ImagePullFailed", f"cannot pull {container.get('image')} ({said}); {advice}")
            if waiting.get("reason") in _CONTAINER_FAULTS and (
                container is self._main or "Config" in waiting["reason"]
            ):
                return PodProblem("ContainerFailed", f"container {container['name']}: {said}")
        return None

    @property
    def preempting(self) -> bool:
        return bool(self._status.get("nominatedNodeName"))

    def _failed_start(self) -> Outcome | None:
        """An init container that fails ends a stage's pod, and is restarted for ever in a server's."""
        sidecars = {c["name"] for c in self.raw["spec"].get("initContainers") or () if c.get("restartPolicy")}
        for container in self._status.get("initContainerStatuses") or ():
            end = (container.get("state") or {}).get("terminated") or {}
            if "waiting" in (container.get("state") or {}):
                end = (container.get("lastState") or {}).get("terminated") or {}
            if end.get("exitCode") and container["name"] not in sidecars:
                message = f"its init container {container['name']} exited with code {end['exitCode']}"
                return Outcome(process=self.process, reason="Crashed", message=message)
        if self.finished:
            return Outcome(process=self.process, reason="Crashed", message=self._status.get("message") or "it ended")
        return None


def _read_outcome(text: str, process: str, time: float) -> Outcome | None:
    """A pod's containers share 12 KiB for their last words, so with many of them the JSON is cut off."""
    with suppress(ValueError):
        return Outcome.model_validate_json(text).model_copy(update={"process": process})
    with suppress(AttributeError, ValueError):
        fields = from_json(text, allow_partial="trailing-strings")
        if fields.keys() and not isinstance(fields[last := list(fields)[-1]], str):
            del fields[last]  # the start of a text is of use, but not that of a number or of the progress
        return Outcome.model_validate({"time": time} | fields | {"process": process})
    return None


def _named(items: list[Object] | None, key: str, value: Any) -> Object:
    return next((item for item in items or () if item.get(key) == value), {})


def list_pods(job: JobView, api: Api) -> list[PodState]:
    """The attempt's pods as they are now, not as a watch last saw them."""
    chosen = labels.selector(job.owner.selector(job.attempt.number))
    return [PodState(raw) for raw in api.items(job.at("pods"), labelSelector=chosen)]
