"""The status of a HetPipeJob. It is all that the operator remembers about a job, so a new operator can carry on."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from hetpipe_core.api.job import Compression, Merge, Mode
from hetpipe_core.record import Record, added

Phase = Literal["Pending", "Profiling", "Starting", "Running", "Restarting", "Suspended", "Succeeded", "Failed"]
ConditionType = Literal["Waiting", "Running", "Suspended", "Succeeded", "Failed", "OutputKept", "EditsIgnored"]


class Condition(Record):
    type: ConditionType
    """What the condition is about."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """Why, as one word for programs."""
    message: str = ""
    """Why, for people."""
    last_transition_time: datetime
    """When `status` last changed."""
    observed_generation: int | None = None
    """The generation of the job that it was set for."""


class PlanBrief(Record):
    workers: list[str]
    """A line for each worker, up to 16: its batch size, each stage's layers, node and card, and what is amiss."""
    mode: Mode
    """How workers share their updates."""
    in_flight: int
    """The most minibatches in a worker's pipeline at once."""
    wave_length: int
    """The minibatches that a worker trains on per push."""
    samples_per_wave: int
    """Of all workers together. In synchronous mode it is the batch of one optimizer step, and later plans keep it."""
    samples_per_second: float
    """The predicted speed."""
    config_map: str
    """The ConfigMap that holds the whole plan."""
    division: str | None = None
    """How the model is divided into layers: into `blocks` or `operators`. Unset, into operators."""
    merge: Merge | None = added(default=None)
    """How the servers merge the workers' updates. Later plans keep it. Unset, it is as in release 1."""
    compression: Compression | None = added(default=None)
    """How those updates are rounded on their way. Later plans keep it. Unset, they are not."""


class QueuePlace(Record):
    priority: int
    """That of the job's pods. Higher goes first."""
    place: str | None = None
    """Among the waiting jobs that can use any of the same cards: `1` is next. Beyond 10 it is rounded, as in `20+`."""
    held_by: str | None = None
    """For the first ten: who holds the cards that the job can use. Only jobs of its own namespace are named."""


class Holding(Record):
    node: str
    """The node's name."""
    requests: dict[str, int]
    """What the attempt's pods request there: `cpu` in thousandths, `memory` in bytes, devices and `pods`."""
    output: bool | None = None
    """True for the node that mounts the output volume."""


class CachedProfile(Record):
    name: str
    """Its name in the operator's cache."""
    image: str
    """The image that measured it."""
    image_id: str
    """What that name stood for at the time."""


class Leaver(Record):
    process: str
    """Its name, such as `stage-2-0`."""
    since: datetime
    """When it was taken off the roster."""
    holding: Holding
    """What stays set aside until its pod is gone."""
    retired: bool = False
    """It may still be ending its wave, so its pod gets the whole grace period."""


class ProbingStatus(Record):
    digest: str
    """The SHA-256 of what the profile pods are told."""
    since: datetime
    """When they were planned."""


class RosterStatus(Record):
    revision: int = 0
    """Rises each time that the operator changes the members."""
    seen: int = 0
    """How many of the departures that server 0 has reported this revision takes into account."""
    lost: list[str] = Field(default_factory=list)
    """The processes whose end this revision reports to server 0."""
    stored: list[int] = Field(default_factory=list)
    """The earlier revisions whose ConfigMaps are kept, since pods mount them."""
    unlaunched: list[str] = Field(default_factory=list)
    """The processes whose pods are still to be created."""
    joining: list[str] = Field(default_factory=list)
    """The processes that have been added and do not train yet."""
    leaving: list[Leaver] = Field(default_factory=list)
    """The processes that have been taken off and still have a pod."""
    probing: ProbingStatus | None = None
    """The profile pods that measure a new kind of card while the job trains."""
    slow: list[str] = Field(default_factory=list)
    """The stages that an event has named as slow."""
    logs: list[str] = Field(default_factory=list)
    """The ConfigMaps with the logs of the last members that failed."""
    priority: int = 0
    """That of the job's pods."""
    first_devices: int = 0
    """The number of devices that the attempt began with."""
    code: str = ""
    """A hash of the task and of the ConfigMaps that its pods mount. No worker joins once that differs."""
    policy: dict[str, Any] = Field(default_factory=dict)
    """What the policy remembers, such as the cards that have failed."""


class AttemptStatus(Record):
    number: int
    """Counts from 1, and is part of the name of each pod."""
    step: Literal["Profiling", "Training"]
    """What its pods do."""
    state: Literal["Planned", "Launched", "Stopping", "Over"]
    """`Planned` until all its pods are created, and `Stopping` until they have let go of their nodes."""
    since: datetime
    """When it entered that state."""
    digest: str
    """The SHA-256 of what its pods are told, which lies in a ConfigMap."""
    holdings: list[Holding] = Field(default_factory=list)
    """What is set aside for it. No other job is planned onto this."""
    cached_profiles: list[CachedProfile] = Field(default_factory=list)
    """The profiles behind its plan that are older than the job. They are measured again if they prove stale."""
    grace_seconds: int | None = None
    """While it stops: how long its pods get to exit, if less than their own grace period."""
    spec_digest: str | None = None
    """A hash of the fields that may change while the job is suspended, as they were when it was planned."""
    workload_uid: str | None = None
    """The Kueue Workload under whose admission it runs."""
    roster: RosterStatus | None = added(default=None)
    """Its changing members. Unset, it has a fixed size."""


class Loan(Record):
    borrower: str
    """A hash of the waiting job's namespace and name, since it may be of another namespace."""
    devices: int
    """How many cards it was given."""


class Interruption(Record):
    reason: str
    """The cause as one word, such as UserCode, OutOfMemory, NodeLost or Evicted."""
    message: str
    """The cause, for people."""
    time: datetime
    """When the operator saw it."""
    attempt: int
    """The attempt that it ended."""
    counted: bool | None = None
    """Whether it counts against `backoffLimit`. Unset while a silent process may yet prove to be on a lost node."""
    pod: str | None = None
    """The pod where it arose."""
    node: str | None = None
    """That pod's node."""
    traceback: str | None = None
    """The end of the Python traceback."""
    log: str | None = None
    """A command that prints the pod's log."""


class LeftOut(Record):
    node: str | None = None
    """The node whose cards are left out. Unset, it is every card of the product."""
    product: str | None = None
    """The card's product label."""
    message: str
    """Why the job cannot use it."""


class Snapshot(Record):
    args: dict[str, Any] = Field(default_factory=dict)
    """`spec.args` as first seen."""
    pod_template: dict[str, Any] | None = None
    """`spec.podTemplate` as first seen, or as last edited while suspended."""
    server_pod_template: dict[str, Any] | None = None
    """`spec.serverPodTemplate` as first seen, or as last edited while suspended."""


class JobStatus(Record):
    phase: Phase = "Pending"
    """Where the job is in its life."""
    message: str = ""
    """What the job is doing or waiting for, or why it ended."""
    waiting: str | None = None
    """What the job waits for in brief: the reason, its place in the queue and who holds the cards."""
    queue: QueuePlace | None = None
    """Where the job stands while it waits for cards."""
    workload: str | None = None
    """The name of the job's Kueue Workload."""
    observed_generation: int | None = None
    """The generation of the job that this status describes."""
    conditions: list[Condition] = Field(default_factory=list)
    """Standard conditions, one of each type at most."""
    workers: int | None = None
    """The number of workers that train, or are planned to. Unset while the job is suspended or pending."""
    gpus: int | None = None
    """The number of GPUs that those workers have. Unset while the job is suspended or pending."""
    progress: str | None = None
    """The share of the job's samples that are trained, such as `42%`."""
    minibatches: int | None = None
    """Trained so far, by all workers."""
    samples: int | None = None
    """Trained so far, by all workers."""
    loss: float | None = None
    """The recent training loss."""
    eval_loss: float | None = None
    """The loss at the newest evaluation."""
    metrics: dict[str, float] | None = None
    """The task's metrics at the newest evaluation, up to 32."""
    samples_per_second: float | None = None
    """The measured speed."""
    seconds_left: int | None = None
    """The training time that remains at this speed."""
    time_left: str | None = None
    """The same as a duration, such as `2h5m`."""
    progress_time: datetime | None = None
    """When these figures were read."""
    start_time: datetime | None = None
    """When the job was first seen or last resumed. `activeDeadlineSeconds` counts from here."""
    completion_time: datetime | None = None
    """When the job succeeded or failed."""
    image: str | None = None
    """`spec.image`, or the operator's default when the job was first seen."""
    plan: PlanBrief | None = None
    """The newest plan in brief."""
    attempt: AttemptStatus | None = None
    """The newest set of pods."""
    next_cards: list[Holding] | None = added(default=None)
    """The cards that are kept for the job while it restarts to change its plan."""
    loan: Loan | None = added(default=None)
    """The cards that the job last gave to a waiting one. It takes them back if that job cannot start on them."""
    restarts: int = 0
    """How many attempts were interrupted, for any cause."""
    failures: int = 0
    """How many of those count against `backoffLimit`."""
    setbacks: int = 0
    """How many attempts in a row ended before they trained. Each doubles the pause before the next."""
    out_of_memory: int = 0
    """How often a card ran out of memory. Each time, later plans leave more of it unused."""
    out_of_ram: int = 0
    """How often a pod ran out of RAM. Each time, later pods request half as much again."""
    samples_per_step: int | None = None
    """In synchronous mode, the batch of one optimizer step in the checkpoint that the job resumes from."""
    last_interruption: Interruption | None = None
    """Why an attempt last ended early."""
    left_out: list[LeftOut] = Field(default_factory=list)
    """Cards that the job found it cannot use. Suspending the job clears the list."""
    snapshot: Snapshot | None = None
    """The values in force for the free-form fields, whose edits the API server cannot refuse."""
