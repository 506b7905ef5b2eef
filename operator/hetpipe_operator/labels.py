"""The labels and names of a job's objects. Any job name gives valid ones."""

import hashlib
import re
from typing import Literal

from hetpipe_core.api.job import GROUP

JOB = f"{GROUP}/job"
"""The job's name, shortened if a label cannot hold it."""
JOB_UID = f"{GROUP}/job-uid"
ATTEMPT = f"{GROUP}/attempt"
ROLE = f"{GROUP}/role"
PROCESS = f"{GROUP}/process"
"""Such as stage-0-1 or server-0."""
CACHE = f"{GROUP}/cache"
"""On the ConfigMaps that hold measurements."""
MANAGED_BY = {"app.kubernetes.io/managed-by": "hetpipe"}
JOB_NAME_ANNOTATION = f"{GROUP}/job-name"

KUEUE_QUEUE = "kueue.x-k8s.io/queue-name"
KUEUE_PRIORITY = "kueue.x-k8s.io/priority-class"
KUEUE_GATE = "kueue.x-k8s.io/admission"
PLACEHOLDER = "placeholder"
"""The role of a pod that only asks an autoscaler for a card."""

METRICS_PORT_NAME = "metrics"
"""Only stages and servers have a port of this name."""

Role = Literal["stage", "server", "profile", "link"]

_LABEL_LENGTH = 63
_STEM_LENGTH = 26
"""A StatefulSet's name must fit in 52 characters, with the UID's hash, the attempt and the server's index."""


def short_hash(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def job_label(name: str) -> str:
    return name if len(name) <= _LABEL_LENGTH else f"{name[: _LABEL_LENGTH - 9]}-{short_hash(name, 8)}"


def base_name(name: str, uid: str) -> str:
    """Starts the name of each object. A job that is deleted and applied again gets another."""
    stem = re.sub(r"[^a-z0-9]", "-", name if name[0].isalpha() else f"job-{name}")
    return f"{stem[:_STEM_LENGTH].rstrip('-')}-{short_hash(uid, 6)}"


def selector(labels: dict[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in labels.items())
