"""The operator's configuration. `python -m hetpipe_operator` reads each field from `HETPIPE_` plus its name in
capitals, and an empty variable counts as unset."""

import json
import secrets
import socket
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from hetpipe_core.errors import HetPipeError

PREFIX = "HETPIPE_"


class Settings(BaseModel):
    """The chart sets these. Tests shorten the times."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    namespace: str
    """The operator's own namespace, which holds its Lease."""
    lease_name: str = "hetpipe"
    """The chart's full name: its Role admits no other Lease."""
    pod_name: str = Field(default_factory=lambda: f"{socket.gethostname()}-{secrets.token_hex(4)}")
    """Identifies this replica in the Lease. A container restarted under the same name takes over at once."""
    job_namespaces: tuple[str, ...] = ()
    """The namespaces whose jobs it runs, separated by commas. Unset, it is all of them."""
    runtime_image: str | None = None
    """For jobs without `spec.image`."""
    network_policy_peers: list[dict[str, Any]] | None = None
    """A JSON list of NetworkPolicyPeers: the operator's own pods, and scrapers. When set, each job gets a
    NetworkPolicy that admits its own pods on all ports, and these peers on the HTTP port."""
    pod_defaults: dict[str, Any] | None = None
    """A JSON PodTemplateSpec that lies under every job's `podTemplate`."""
    most_placeholders: int = Field(0, ge=0)
    """How many GPUs a job may ask an autoscaler for."""
    address: str = ""
    """Where the operator listens. Unset, it is every address."""
    port: int = Field(8080, ge=1, le=65535)
    """Serves /metrics, /healthz for liveness, and /readyz. A replica that stands by is ready too."""
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"
    threads: int = Field(8, ge=1)
    """How many jobs are reconciled at once."""
    lease_seconds: int = Field(15, ge=2)
    """How long a replica waits for a leader that has gone silent."""
    progress_seconds: float = Field(15, gt=0)
    """The time between two readings of a running job's progress."""
    patience_seconds: float = Field(30, gt=0)
    """How long a pod that cannot be scheduled or pulled keeps the job's other GPUs."""
    retry_seconds: float = Field(10, gt=0)
    """How often a blocked job is checked, and the first pause after an attempt that never trained."""

    @property
    def poll_seconds(self) -> float:
        """How often pods that are starting are asked whether they are done."""
        return self.retry_seconds / 5

    @field_validator("job_namespaces", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        return sorted(set(value.replace(",", " ").split())) if isinstance(value, str) else value

    @field_validator("network_policy_peers", "pod_defaults", mode="before")
    @classmethod
    def _parse(cls, value: object) -> object:
        return json.loads(value) if isinstance(value, str) else value


def read_settings(environment: Mapping[str, str]) -> Settings:
    given = {name: value for name in Settings.model_fields if (value := environment.get(PREFIX + name.upper()))}
    try:
        return Settings.model_validate(given)
    except ValidationError as error:
        faults = (f"{PREFIX}{str(fault['loc'][0]).upper()}: {fault['msg']}" for fault in error.errors())
        raise HetPipeError("mend the operator's environment. " + "; ".join(faults)) from None
