"""What a training process is told when it starts, and what it reports.

In a pod, `python -m hetpipe.process ATTEMPT_FILE NAME` runs the process called NAME. It serves `/metrics` and
`/healthz` on `http_port`, server 0 also serves its `Progress` at `/v1/progress`, and each leaves an `Outcome` as JSON
in the termination message.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from pydantic import Field

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan, read_plan
from hetpipe_core.record import Record, added, check_format_version

ATTEMPT_VERSION = 1
STORE_PORT = 29500
HTTP_PORT = 9400
PROGRESS_PATH = "/v1/progress"
TERMINATION_LOG = "/dev/termination-log"
TERMINATION_BYTES = 2000
"""The kubelet shares 12 KiB among a pod's containers, so this stays whole with up to six."""


class StageId(NamedTuple):
    worker: int
    """The worker's number, which is not its place in the plan once others have left."""
    stage: int

    def __str__(self) -> str:
        return f"stage-{self.worker}-{self.stage}"

    @classmethod
    def parse(cls, process: str) -> "StageId | None":
        """None for a server."""
        role, *numbers = process.split("-")
        return cls(*map(int, numbers)) if role == "stage" else None


def server_name(index: int) -> str:
    return f"server-{index}"


COORDINATOR = server_name(0)


def stage_ids(plan: Plan) -> list[StageId]:
    return [StageId(w, s) for w, worker in plan.workers_by_number.items() for s in range(len(worker.stages))]


def stages_by_name(plan: Plan) -> dict[str, StagePlan]:
    return dict(zip(map(str, stage_ids(plan)), plan.stages, strict=True))


def stage_names(number: int, worker: WorkerPlan) -> list[str]:
    return [str(StageId(number, stage)) for stage in range(len(worker.stages))]


def stage_plan(plan: Plan, stage: StageId) -> StagePlan:
    return plan.workers_by_number[stage.worker].stages[stage.stage]


def saving_stages(plan: Plan) -> list[StageId]:
    """Those whose state a checkpoint holds. After a wave all workers have the same weights."""
    stages = stage_ids(plan)
    return [stage for stage in stages if stage.worker == stages[0].worker or plan.saves_every_optimizer]


def process_names(plan: Plan) -> list[str]:
    return [server_name(number) for number in plan.servers_by_number] + [str(stage) for stage in stage_ids(plan)]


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
    elastic: bool = added(default=False)
    """Whether whoever started it answers departures with a `Roster`. If not, losing any process ends the attempt.

    A process that joins later is given the same attempt, with the plan of a roster that lists it.
    """


def read_attempt(document: dict[str, Any]) -> Attempt:
    check_format_version("attempt", document.get("formatVersion"), ATTEMPT_VERSION)
    read_plan(document["plan"])
    return Attempt.model_validate(document)


class Departure(Record):
    """A worker or a server has left an elastic attempt for good. Those of its processes that still run end at once."""

    processes: list[str]
    cause: Literal[
        "retired",  # the roster no longer lists it; none of its work is lost
        "stopped",  # `culprit` got SIGTERM; none of its work is lost
        "slow",  # `culprit` held up the others more than it helped them; none of its work is lost
        "lost",  # `culprit` ended, went silent or never joined; its own Outcome, if it left one, says why
    ]
    culprit: str | None = None
    message: str = ""


class Membership(Record):
    """Who takes part in an elastic attempt, as its coordinator knows it."""

    revision: int = 0
    """Of the newest roster that it has taken in. The attempt's own plan is revision 0."""
    generation: int = 0
    """Rises with each change of members or batch sizes."""
    batch_sizes: dict[int, int] = Field(default_factory=dict)
    """Of the workers that train now, by number. One that is listed neither here nor as departed is still starting."""
    servers: list[int] = Field(default_factory=list)
    departures: list[Departure] = Field(default_factory=list)
    """Each stays until a roster comes that was made after it, which shows by `Roster.seen`."""
    forgotten: int = 0
    """How many earlier departures are no longer listed."""
    slowdowns: dict[str, float] = Field(default_factory=dict)
    """By stage: how many times slower than planned it runs, beside the others. Only those that are clearly slow."""
    waiting: bool = False
    """It has fewer devices than `devices.min`, so it has written a checkpoint and trains no more until others join."""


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
    membership: Membership | None = added(default=None)
    """Only of an elastic attempt."""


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
