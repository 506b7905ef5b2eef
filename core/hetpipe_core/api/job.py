"""The HetPipeJob manifest. The CRD, the CLI's validation and the reference page all come from this model.

A field whose default may be tuned later is None here; the plan holds its resolved value.
"""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, model_validator

from hetpipe_core.api.text_fields import FUNCTION, IMAGE, OBJECT_NAME, PATH_ON_CLAIM, URL
from hetpipe_core.record import Record, added

GROUP = "hetpipe.io"
VERSION = "v1alpha1"
KIND = "HetPipeJob"
PLURAL = "hetpipejobs"

EDITABLE_ALWAYS = ("suspend", "activeDeadlineSeconds", "startDeadlineSeconds", "ttlSecondsAfterFinished")
EDITABLE_UNTIL_FINISHED = (
    "epochs",
    "minibatches",
    "backoffLimit",
    "checkpoint.everySeconds",
    "checkpoint.everyMinibatches",
)
EDITABLE_WHILE_SUSPENDED = ("image", "devices", "plan", "podTemplate", "serverPodTemplate")

DeviceKind = Literal["gpu", "cpu", "emulated"]
Precision = Literal["fp32", "bf16", "fp16"]
FrozenPrecision = Literal["nf4", "int8", "bf16", "fp16"]
Tracker = Literal["tensorboard", "mlflow", "wandb"]
Policy = Literal["auto", "nodePartition", "equalDistribution", "hybridDistribution"]
ServerPlacement = Literal["auto", "local", "roundRobin"]
Mode = Literal["wsp", "synchronous"]
Merge = Literal["isotropic", "average", "sum"]
Compression = Literal["int4", "int8", "none"]
WeightVersion = Literal["predicted", "newest", "uniform"]
Image = Annotated[str, Field(max_length=1024), IMAGE]
Product = Annotated[str, Field(min_length=1, max_length=253)]
ObjectName = Annotated[str, Field(max_length=253), OBJECT_NAME]


class Section(Record):
    """A part of the manifest. A key that is not a field is an error."""

    model_config = ConfigDict(extra="forbid")


class ImageOverride(Section):
    products: list[Product] = Field(min_length=1, max_length=64)
    """The cards that get this image, by product label. `*` matches any text, and case is ignored."""
    image: Image
    """An image with the same task and a torch build that runs these cards."""


class Devices(Section):
    kind: DeviceKind = "gpu"
    """`gpu` trains on GPUs and never falls back. `cpu` makes each stage a CPU process. `emulated` plans by the GPUs'
    labels and requests them, but computes on the CPU and sleeps to match each card's relative speed."""
    min: int = Field(default=1, ge=1, le=4096)
    """The job trains only with at least this many devices, and gives none of those to other jobs."""
    max: int | None = Field(default=None, ge=1, le=4096)
    """The most devices that the job takes, at its start or as they come free. Unset, it may take all."""
    products: list[Product] | None = Field(default=None, min_length=1, max_length=64)
    """Use only these cards, by product label. `*` matches any text, and case is ignored."""
    overrides: list[ImageOverride] | None = Field(default=None, max_length=64)
    """Other images for cards that `spec.image` cannot run. The first match wins."""
    slowdown: float | None = Field(default=None, ge=1, le=10_000)
    """With `kind: emulated`: how many times slower than one CPU core the fastest card runs. Raise it until the
    machine's cores are no longer the limit."""
    stages_per_card: int | None = added(default=None, ge=1, le=64)
    """For `hetpipe run` only: this many stages share each card, each with an equal part of its memory."""

    @model_validator(mode="after")
    def _ordered(self) -> "Devices":
        if self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min}) must not exceed max ({self.max})")
        return self


class PlanPins(Section):
    policy: Policy = "auto"
    """How cards are grouped into workers. `auto` searches; the others are the HetPipe paper's policies."""
    workers: int | None = Field(default=None, ge=1, le=4096)
    """The number of workers (pipelines)."""
    stages_per_worker: int | None = Field(default=None, ge=1, le=256)
    """The number of stages, one device each, in every worker."""
    in_flight: int | None = Field(default=None, ge=1, le=256)
    """The most minibatches in a worker's pipeline at once (the paper's Nm)."""
    server_placement: ServerPlacement = "auto"
    """`local` puts a shard on the node of the stages that use it. `roundRobin` deals shards over all nodes."""
    batch_by_speed: bool | None = None
    """Give faster workers larger minibatches, keeping the mean at `batchSize`."""
    recompute: bool | None = None
    """Make every stage but the last recompute its activations in the backward pass, or forbid it."""
    microbatches: int | None = added(default=None, ge=1, le=4096)
    """A minibatch passes in this many parts, and still makes one optimizer step. Setting it waives the check that the
    parts give the whole's loss and gradients."""


class Sync(Section):
    mode: Mode = "wsp"
    """`wsp` is Wave Synchronous Parallel. `synchronous` drains the pipelines and takes one optimizer step per wave,
    which equals single-process training with that larger batch."""
    wave_length: int | None = Field(default=None, ge=1, le=4096)
    """The minibatches that a worker trains on per push, at least `plan.inFlight`."""
    clock_distance: int | None = Field(default=None, ge=0, le=256)
    """How many waves a worker may run ahead of the slowest (the paper's D). Only under `wsp`."""
    merge: Merge | None = None
    """Whether servers `average` the workers' updates, weighted by samples, or `sum` them as the paper does. With
    `isotropic`, each worker first evens out the singular values of each matrix's update. Unset, it is `isotropic`, or
    `average` with a `clockDistance` above 0 or with `weightVersion: uniform`. Only under `wsp`."""
    compression: Compression | None = added(default=None)
    """Pushes and pulls are rounded to `int4` or `int8`, and each rounding error is sent with the next one. Unset, it
    is `int4` under `wsp`, and `none` in synchronous mode."""
    weight_version: WeightVersion | None = None
    """The weights that a minibatch uses: each stage's `newest`, those `predicted` for the time of its backward pass,
    or one `uniform` version on all stages as in the paper. Unset, they are predicted. Only under `wsp`."""


class Network(Section):
    backend: Literal["gloo", "nccl"] = "gloo"
    """What carries tensors between the GPU stages of a worker. Servers always use Gloo."""
    within_node_gbps: float | None = Field(default=None, gt=0, le=100_000)
    """The speed that the planner assumes between two devices of a node, in gigabits a second."""
    between_nodes_gbps: float | None = Field(default=None, gt=0, le=100_000)
    """The speed of each node's link, in gigabits a second. Unset, the operator measures it."""
    timeout_seconds: int = Field(default=120, ge=2, le=86_400)
    """A process that stays silent for this long counts as lost."""


class Output(Section):
    claim_name: ObjectName | None = added(default=None)
    """The PersistentVolumeClaim that gets checkpoints and results. ReadWriteOnce is enough. Give this or `url`."""
    path: Annotated[str, Field(max_length=1024), PATH_ON_CLAIM] | None = None
    """The job's folder on the claim. Unset, it is the job's name."""
    url: Annotated[str, Field(max_length=1024), URL] | None = added(default=None)
    """The job's folder in object storage, such as `s3://bucket/demo`, in place of a claim. Credentials come from the
    environment of server 0."""
    weights: Literal["all", "trainable"] | None = added(default=None)
    """Whether `model.safetensors` holds `all` of the model's weights, or only the `trainable` ones. Unset, all."""

    @model_validator(mode="after")
    def _one_place(self) -> "Output":
        """`hetpipe run` has `--out`, so `weights` may stand alone. The CRD asks for a place even then."""
        if self.claim_name and self.url:
            raise ValueError("give claimName or url, not both")
        if self.path and not self.claim_name:
            raise ValueError("path is a folder on a claim, so it needs claimName; a url names its folder itself")
        if not (self.claim_name or self.url or self.weights):
            raise ValueError("give spec.output.claimName or spec.output.url")
        return self


class Checkpoint(Section):
    every_seconds: int | None = Field(default=None, ge=1, le=31_536_000)
    """Training time between checkpoints. Unset, it is 300 s, or ten times what a checkpoint takes if that is more."""
    every_minibatches: int | None = added(default=None, ge=1, le=2**53)
    """Also checkpoint after about this many minibatches of all workers."""
    keep_best: str | None = added(default=None, min_length=1, max_length=256)
    """Also keep the checkpoint of the best evaluation, by `evalLoss` or by a metric's name. The lowest value is best,
    or with `max:` before the name the highest, as in `max:accuracy`."""
    keep: int = Field(default=2, ge=1, le=1000)
    """How many of the newest checkpoints stay."""
    resume_from: str | None = Field(default=None, min_length=1, max_length=1024)
    """Another job's output folder, or one checkpoint in it, to continue from: a URL, a path on the claim, or for
    `hetpipe run` a path on this machine. The job's own checkpoints come first once its folder's newest is one."""


class Evaluation(Section):
    every_minibatches: int | None = Field(default=None, ge=1, le=2**53)
    """Evaluate after about this many minibatches of all workers, as well as before and after training."""
    patience: int | None = added(default=None, ge=1, le=1_000_000)
    """End the job after this many evaluations without a new best, by `checkpoint.keepBest` or else by the loss."""


class JobSpec(Section):
    image: Image | None = None
    """The image with HetPipe's runtime and the task's code. Unset, it is the chart's runtime image. `hetpipe run`
    ignores it."""
    task: Annotated[str, Field(max_length=512), FUNCTION]
    """The function that returns a `hetpipe.Task`, as `module:function`."""
    args: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the task's function. Kubernetes stores `1.0` as `1`, so it arrives as a float only if the
    parameter's annotation or default is one. Leave a key out instead of setting it to null."""
    batch_size: int = Field(ge=1, le=2**24)
    """The samples in one minibatch; the mean over workers when batches are sized by speed."""
    epochs: int | None = Field(default=None, ge=1, le=1_000_000)
    """Passes over the data. Give this or `minibatches`; with neither, the job runs one epoch."""
    minibatches: int | None = Field(default=None, ge=1, le=2**53)
    """The job's length in minibatches, counted over all workers."""
    seed: int = Field(default=0, ge=0, le=2**32 - 1)
    """Seeds the task's function, the order of the data and every random layer."""
    shuffle: bool = True
    """Whether each epoch takes the samples in a new random order."""
    precision: Precision = "fp32"
    """The autocast type. Trainable weights and servers stay at 32 bits; `fp16` is loss-scaled."""
    frozen_precision: FrozenPrecision | None = added(default=None)
    """Each stage converts its own frozen weights to this as it loads them. Results keep the original precision."""
    compile: bool | None = added(default=None)
    """Run `torch.compile` inside each stage."""
    ema: float | None = added(default=None, gt=0, lt=1)
    """Keep an average of the trainable weights that decays by this factor with each optimizer step, and write it to
    `model-ema.safetensors`."""
    report: list[Tracker] | None = added(default=None, max_length=3)
    """Trackers that get each row of `history.jsonl`: `tensorboard`, `mlflow` or `wandb`. They are set up by their
    usual environment variables."""
    skip_minibatches: int | None = added(default=None, ge=0, le=2**31 - 1)
    """How many minibatches may raise an exception or give NaN, and be skipped, before the job fails. Unset, none."""
    stall_seconds: int | None = added(default=None, ge=1, le=2**31 - 1)
    """A stage that spends this long on one pass or on loading one minibatch counts as lost. Unset, it is 600 s."""
    clip_norm: float | None = Field(default=None, ge=0)
    """The largest gradient norm; 0 turns clipping off. Unset, it is 1 under WSP and off in synchronous mode."""
    loader_processes: int = Field(default=0, ge=0, le=128)
    """Processes that load data for each worker. With 0, a first stage on a card has one, and on a CPU none."""
    devices: Devices = Devices()
    """Which devices the job may use."""
    plan: PlanPins = PlanPins()
    """Each field pins a choice that the planner otherwise makes."""
    sync: Sync = Sync()
    """How workers share their updates."""
    network: Network = Network()
    """Links between the job's processes."""
    output: Output | None = None
    """Where results go on a cluster. Without it the trained model is lost. `hetpipe run` uses `--out` instead."""
    checkpoint: Checkpoint = Checkpoint()
    """When the job saves its state, and where it starts from."""
    evaluation: Evaluation = Evaluation()
    """When the merged weights are evaluated on the task's `eval_data`."""
    suspend: bool = False
    """Checkpoint and free the GPUs. Set back to false, the job is planned anew and goes on."""
    backoff_limit: int = Field(default=3, ge=0, le=1000)
    """How often the job restarts after a failure of its own. Lost nodes, evictions and preemptions do not count."""
    active_deadline_seconds: int | None = Field(default=None, ge=1, le=2**31 - 1)
    """The job fails once it has been active for this long. Suspending it resets the timer."""
    start_deadline_seconds: int = Field(default=900, ge=1, le=2**31 - 1)
    """How long an attempt's pods may take to start training, image pulls included, before they are released."""
    ttl_seconds_after_finished: int | None = Field(default=None, ge=0, le=2**31 - 1)
    """The job is deleted this long after it ends. Its volume stays."""
    pod_template: dict[str, Any] | None = None
    """A PodTemplateSpec merged into every pod. The main container is named `hetpipe`."""
    server_pod_template: dict[str, Any] | None = None
    """A PodTemplateSpec merged over `podTemplate` for servers."""

    @model_validator(mode="after")
    def _consistent(self) -> "JobSpec":
        if self.epochs is not None and self.minibatches is not None:
            raise ValueError("give epochs or minibatches, not both")
        wave, in_flight = self.sync.wave_length, self.plan.in_flight
        if wave is not None and in_flight is not None and wave < in_flight:
            raise ValueError(f"sync.waveLength ({wave}) must be at least plan.inFlight ({in_flight})")
        return self


class Metadata(Record):
    name: ObjectName
    namespace: str | None = None


class Job(Section):
    """Trains one PyTorch model on a mix of GPUs."""

    api_version: Literal["hetpipe.io/v1alpha1"]
    kind: Literal["HetPipeJob"]
    metadata: Metadata
    spec: JobSpec
    """What to train, and on what."""
    status: dict[str, Any] | None = None
