"""What a training process is told when it starts, and what it reports.

In a pod, `python -m hetpipe.process ATTEMPT_FILE NAME` runs the process called NAME. It serves `/metrics` and
`/healthz` on `http_port`, server 0 also serves its `Progress` at `/v1/progress`, and each leaves an `Outcome` as JSON
in the termination message.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from pydantic import Field

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan, read_plan
from hetpipe_core.record import Record, check_format_version

ATTEMPT_VERSION = 1
STORE_PORT = 29500
HTTP_PORT = 9400
PROGRESS_PATH = "/v1/progress"
TERMINATION_LOG = "/dev/termination-log"
TERMINATION_BYTES = 2000
"""The kubelet shares 12 KiB among a pod's containers, so this stays whole with up to six."""


class StageId(NamedTuple):
    worker: int
    stage: int

    def __str__(self) -> str:
        return f"stage-{self.worker}-{self.stage}"


def server_name(index: int) -> str:
    return f"server-{index}"


COORDINATOR = server_name(0)


def stage_ids(plan: Plan) -> list[StageId]:
    return [StageId(w, s) for w, worker in enumerate(plan.workers) for s in range(len(worker.stages))]


def saving_stages(plan: Plan) -> list[StageId]:
    """Those whose state a checkpoint holds. After a wave all workers have the same weights."""
    return [stage for stage in stage_ids(plan) if stage.worker == 0 or plan.saves_every_optimizer]


def process_names(plan: Plan) -> list[str]:
    return [server_name(index) for index in range(len(plan.servers))] + [str(stage) for stage in stage_ids(plan)]


class Attempt(Record):
    format_version: int = ATTEMPT_VERSION
    job: str
    namespace: str = ""
    owner: str
    """Identifies the job in its output folder. A folder with another owner is refused."""
    number: int = 0
    """Rises with each attempt of the job. A later attempt takes the output folder from an earlier one."""
    token: str
    """Random for each attempt. Only processes that know it can join."""
    spec: JobSpec
    plan: Plan
    coordinator_host: str
    """Where server 0 is found. A name that does not resolve yet is waited for."""
    store_port: int = STORE_PORT
    http_port: int | None = HTTP_PORT
    """0 picks a free port, and None serves nothing."""
    join_seconds: int
    """How long a process waits for the others to appear."""
    output_dir: str
    """As server 0 sees it."""
    resume_dir: str | None = None
    """`checkpoint.resumeFrom`, as server 0 sees it."""
    scratch_dir: str | None = None
    """A folder that outlives the container but not the pod. A restarted server finds its mark there, and idles."""
    trace_dir: str | None = None
    """Where each stage writes its timeline."""


def read_attempt(document: dict[str, Any]) -> Attempt:
    check_format_version("attempt", document.get("formatVersion"), ATTEMPT_VERSION)
    read_plan(document["plan"])
    return Attempt.model_validate(document)


class Progress(Record):
    """The job as server 0 knows it. Counts include earlier attempts."""

    training: bool = False
    """Whether every process has joined and built its part of the model."""
    minibatches: int = 0
    samples: int = 0
    total_samples: int | None = None
    seconds: float = 0.0
    """Spent training, without start-up, evaluation and checkpoints."""
    samples_per_second: float | None = None
    loss: float | None = None
    eval_loss: float | None = None
    metrics: dict[str, float] = Field(default_factory=dict)
    checkpoint_samples: int | None = None
    """The position of the newest checkpoint."""
    warnings: list[str] = Field(default_factory=list)
    """Such as a damaged checkpoint that was passed over."""


Reason = Literal[
    "Succeeded",
    "Stopped",  # by SIGTERM, after a checkpoint if training had begun
    "Refused",  # the same input would be refused again, so a restart is of no use
    "UserCode",
    "NotFinite",
    "OutOfMemory",
    "UnusableDevice",  # the card is not the one planned for, or this image cannot run it
    "Storage",
    "Crashed",  # died without a word, or of a fault in HetPipe
    "Silent",  # `culprit` never joined, or stopped answering
    "PeerLost",  # a consequence of another's end, never a cause
]


class Outcome(Record):
    process: str
    reason: Reason
    message: str = ""
    traceback: str = ""
    culprit: str | None = None
    """The process that went silent or was lost."""
    time: float = 0.0
    """Seconds since 1970."""
    progress: Progress | None = None
    """From server 0."""


def first_cause(outcomes: Iterable[Outcome]) -> Outcome | None:
    """The outcome that explains why an attempt ended early, or None if there are only successes."""
    rank = {"Silent": 1, "Stopped": 2, "PeerLost": 3}
    ended = [outcome for outcome in outcomes if outcome.reason != "Succeeded"]
    return min(ended, key=lambda outcome: (rank.get(outcome.reason, 0), outcome.time), default=None)
