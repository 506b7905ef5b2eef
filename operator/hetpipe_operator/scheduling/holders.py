"""What takes a share of a node: a pod, a claim on a card, or the reservation of an attempt."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

from hetpipe_core.api.status import AttemptStatus, Holding
from hetpipe_core.gpus import Claim
from hetpipe_core.gpus.objects import DeviceAddress, effective_requests
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels

AttemptId = tuple[str, str]
"""The UID of a job and the number of its attempt."""


@dataclass(frozen=True, slots=True)
class PodUsage:
    """An unfinished pod. Its `node` is None until it is scheduled."""

    namespace: str
    node: str | None
    requests: dict[str, int]
    claims: tuple[str, ...] = ()
    """The names of its PersistentVolumeClaims."""
    job: str | None = None
    attempt: AttemptId | None = None
    placeholder: bool = False

    @classmethod
    def of(cls, raw: Object) -> "PodUsage":
        metadata, spec = raw["metadata"], raw["spec"]
        sources = (volume.get("persistentVolumeClaim") for volume in spec.get("volumes") or ())
        return cls(
            sys.intern(metadata["namespace"]),
            sys.intern(spec["nodeName"]) if spec.get("nodeName") else None,
            effective_requests(spec),
            tuple(source["claimName"] for source in sources if source),
            *_job_of(metadata),
            placeholder=(metadata.get("labels") or {}).get(labels.ROLE) == labels.PLACEHOLDER,
        )


@dataclass(frozen=True, slots=True)
class ClaimUsage:
    """A ResourceClaim. It has `devices` while it is allocated."""

    namespace: str
    devices: tuple[DeviceAddress, ...]
    job: str | None = None
    attempt: AttemptId | None = None

    @classmethod
    def of(cls, raw: Object) -> "ClaimUsage":
        return cls(raw["metadata"]["namespace"], Claim.of(raw).devices, *_job_of(raw["metadata"]))


class Reservation(NamedTuple):
    """What is set aside for an attempt, from its plan until its pods are gone."""

    attempt: AttemptId
    holdings: list[Holding]
    claim: tuple[str, str] | None = None
    """The output claim, and the node on which server 0 is about to mount it."""

    @classmethod
    def of(cls, job: Object, attempt: AttemptStatus | None) -> "Reservation | None":
        if attempt is None or attempt.state == "Over":
            return None
        claim = (job["spec"].get("output") or {}).get("claimName")
        node = next((holding.node for holding in attempt.holdings if holding.output), None)
        mount = (claim, node) if claim and node else None
        return cls((job["metadata"]["uid"], str(attempt.number)), attempt.holdings, mount)


def _job_of(metadata: Object) -> tuple[str | None, AttemptId | None]:
    marks = metadata.get("labels") or {}
    attempt = (marks[labels.JOB_UID], marks.get(labels.ATTEMPT, "")) if labels.JOB_UID in marks else None
    return (metadata.get("annotations") or {}).get(labels.JOB_NAME_ANNOTATION), attempt
