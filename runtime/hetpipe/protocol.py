"""Every message between the processes of an attempt. All of them run one image's release, so none has a version.

The coordinator, in server 0, leads this conversation:

    stages                       coordinator
    Ready                    ->
                             <-  Part..., Begin
    Prepared                 ->
                             <-  Generation (servers get it too)
    Entered                  ->
                             <-  Train
    WaveReport               ->
                             <-  Verdict
                             <-  Hold
    Held                     ->
                             <-  Train (up to the most waves that any worker has begun)
                             <-  Rest
    Rested                   ->
                             <-  Order to evaluate
    EvaluationReport         ->
                             <-  Order to save
    Snapshotted              ->
                             <-  Train, or the next Generation
    Part..., Saved           ->  (in the background, on links of their own)
                             <-  Finish
    Finishing                ->
                             <-  Exit

Pipelines drain only to rest. Every worker then holds the same weights, those after one complete wave.

In an elastic attempt, a worker may come with `Ready` at any time, and a loss may break in anywhere:

    Unreachable              ->
                             <-  Exit, to the rest of the lost worker
                             <-  Abandon
    Abandoned                ->
                             <-  Generation
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor

from hetpipe.data.facts import DataFacts
from hetpipe.metrics import Activity
from hetpipe.splitting.interface import Purpose, Value
from hetpipe_core.formats.attempt import Outcome, Reason
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.weight_source import WeightSource
from hetpipe_core.wsp.samples import SampleRange


class Fields(BaseModel):
    """A typed value that may hold tensors. It is checked when it is made, and again when it arrives."""

    model_config = ConfigDict(arbitrary_types_allowed=True, extra="forbid")


class Message(Fields):
    sender: str = Field(default="", exclude=True)
    """Set on arrival."""
    transfer_seconds: float = Field(default=0.0, exclude=True)
    """Set on arrival: how long its tensors took."""


# Starting


class TensorFacts(Fields):
    shape: list[int]
    checksum: float


class Ready(Message):
    """What a stage has built. The coordinator compares it between workers, and with a checkpoint."""

    tensors: dict[str, TensorFacts]
    """Those that it owns, by `state_dict` key."""
    borrowed: list[str]
    """Frozen weights that it keeps a copy of."""
    trainable: list[str]
    changing: list[str]
    """The keys of its trainable weights, and of the buffers that training changes."""
    dtypes: dict[str, str]
    """The model's type for each weight that is trained in another."""
    aliases: dict[str, str]
    data: DataFacts | None
    """From first stages only."""
    evaluates: bool
    saves: bool
    logs: bool
    keeps_ema: bool


class Part(Message):
    """Some tensors of a checkpoint, by their keys in it."""

    tensors: dict[str, Tensor]


class Begin(Message):
    """What a checkpoint holds beside the tensors that were sent before this."""

    offset: int
    total_samples: int | None
    optimizer: dict[str, Any] = {}
    """By parameter name, flattened."""
    optimizer_extra: Any = None
    sources: dict[str, WeightSource] = {}
    loss_scale: tuple[float, int] | None = None


class Prepared(Message):
    trains: bool = False
    """Whether its optimizer has any parameters."""


# Changing members


class Generation(Message):
    """Members must drop their links to the servers and open those of this plan. Waves count from 0 again."""

    number: int
    plan: Plan
    offset: int
    position: dict[str, Any]
    """In the data, as `DataCursor` gives it."""
    skips_left: int
    levels: bool
    """Under WSP: whether every worker must take the first one's weights, through the servers."""


class Entered(Message):
    generation: int


class Unreachable(Message):
    """A link has broken, or its peer has gone silent."""

    peer: str
    message: str
    silent: bool = False
    generation: int | None = None
    """Set for a link that lasts only for one."""


class Abandon(Message):
    """A member is lost, so no more waves will be merged. Each pipeline must drain by itself."""


class Abandoned(Message):
    """A first stage says so once its pipeline is empty, and the others at once."""

    merged: int
    """The minibatch up to which the stage's weights include every worker's updates."""


# Training


class Train(Message):
    """First stages may train until the generation has this many waves."""

    waves: int


class Hold(Message):
    """First stages must begin no further wave."""


class Held(Message):
    waves: int
    """How many the worker has begun."""


class Reposition(Message):
    """First stages must start their feeds anew, because a stream's shards were dealt again."""

    position: dict[str, Any]


class Trouble(Fields):
    """An exception or a NaN in the user's code, which spoiled one optimizer step."""

    outcome: Outcome
    """How the job ends if it may not skip this."""
    minibatches: list[int]
    """The worker's minibatches in which it may have arisen."""


class WaveReport(Message):
    wave: int
    count: float = 0.0
    """The sum of the loss's counts."""
    loss: float = 0.0
    """The sum of each mean loss times its count. Only last stages know it."""
    square_norm: float = 0.0
    """Of this stage's gradient, as a mean over the wave's steps."""
    learning_rate: float | None = None
    seconds: dict[Activity, float] = {}
    buffers: dict[str, Tensor] = {}
    wants_verdict: bool = False
    samples: int = 0
    """This and the next two come from first stages only."""
    data_state: dict[str, Any] | None = None
    troubles: list[Trouble] = []
    unused: list[str] = []
    """In synchronous mode: the weights that got no gradient."""
    spoiled: bool = False
    """In synchronous mode: whether this stage's gradient overflowed or met trouble."""


class JointStep(Fields):
    """What a synchronous step needs, and no stage knows alone."""

    norm: float
    unused: list[str]


class Verdict(Message):
    buffers: dict[str, Tensor]
    """Averaged over the workers."""
    next_offset: int
    """Where the next wave begins."""
    step: JointStep | None = None
    """In synchronous mode, unless the step must be skipped."""


# At rest


class Rest(Message):
    """Stages must come to rest after this many waves. That takes every member, whereas an `Order` takes one worker."""

    clock: int


class Rested(Message):
    checksums: dict[str, float]
    """Of the trainable weights, if several workers each take the same steps."""


class Order(Message):
    to: Literal["evaluate", "save"]


class Interrupt(Message):
    """First stages must cut an evaluation short."""


class Total(Fields):
    sum: float = 0.0
    count: float = 0.0


class EvaluationReport(Message):
    """Only last stages have any totals."""

    loss: Total
    metrics: dict[str, Total]
    failure: Outcome | None = None


class Snapshotted(Message):
    """The stage has copied what it must save, so training may go on."""

    loss_scale: tuple[float, int] | None


class Saved(Message):
    """Follows a stage's last Part."""

    optimizer: dict[str, Any]
    optimizer_extras: dict[str, Any]
    sources: dict[str, WeightSource]


# At any time


class Stop(Message):
    """A process got SIGTERM, so the job must checkpoint and end, or its worker must leave."""


class Notice(Message):
    """Something that the user should know."""

    text: str


class Printed(Message):
    """What a process has printed."""

    text: str


class Row(Message):
    """A row of the history, for `Task.log`."""

    row: dict[str, Any]


class Fail(Message):
    """The stage in which a trouble arose must end with it, so that its pod and its log are the ones named."""

    outcome: Outcome


class Finish(Message):
    reason: Reason


class Finishing(Message):
    pass


class Exit(Message):
    reason: Reason


# Between the stages of a worker


class Carried(Fields):
    """A value that crosses a cut. A tensor may travel in a narrower type than `dtype`."""

    value: Value
    dtype: str | None = None
    requires_grad: bool = False


class Batch(Message):
    """A batch as it was loaded. Later stages load no data, but need one to trace the model or to compute a metric."""

    tree: Any
    tensors: list[Tensor]


class VersionId(Fields):
    """Under `weightVersion: uniform`: the weights after this many of the worker's own steps, and at this clock."""

    updates: int
    clock: int


class Activations(Message):
    samples: SampleRange
    minibatch_offset: int
    """It sets the learning rate."""
    graph: int | None = None
    batch: Batch | None = None
    values: list[Carried] | None = None
    """None if the microbatch is empty or met trouble."""
    version: VersionId | None = None
    nan_from: str | None = None
    """The first stage whose output held a NaN."""
    overflow: float | None = None
    """A loss scale at which an earlier stage's gradient has overflowed."""
    troubles: list[Trouble] = []


class Gradients(Message):
    """The fields beside `values` describe the whole optimizer step, as far as it has come."""

    values: list[Carried] | None
    count: float
    weight: float
    """The sum of the factors by which its losses were multiplied. Dividing by it gives the mean gradient."""
    scale: float
    troubles: list[Trouble]


class TiedWeights(Message):
    values: dict[str, Carried]


class TiedGradients(Message):
    values: dict[str, Carried]


class EvaluationPass(Message):
    purpose: Purpose | None
    """None ends the evaluation."""
    samples: SampleRange = SampleRange(0, 0)
    graph: int = 0
    batch: Batch | None = None
    values: list[Carried] = []


class EvaluationPassDone(Message):
    pass


class JointValues(Message):
    """Passes either way while the stages compute a metric together."""

    values: list[Carried] | None
    """None if the sender has failed."""


# Between stages and servers


class ChunkMessage(Message):
    chunk: int
    """It gives the route."""
    span: tuple[int, int]
    """In the flat vector. It is the chunk's own, unless the stages have cut it anew to keep their tensors whole."""


class Seed(ChunkMessage):
    """The first weights."""

    values: Tensor
    levels: bool = False
    """Whether their owner must at once send them to every worker, as the pull of clock 0."""


class Push(ChunkMessage):
    """A wave's optimizer steps, or in synchronous mode its mean gradient. There are no values if `count` is 0."""

    wave: int
    count: float
    values: Tensor | None
    rounded: bool = False
    """Whether the values are the codec's bytes. All of a wave's pushes agree in this, and so does its pull."""


class Pull(ChunkMessage):
    """The merged weights at a clock, or in synchronous mode the mean gradient, if there is one."""

    clock: int
    own_waves: int
    """How many of the receiver's pushes it contains."""
    values: Tensor | None
    rounded: bool = False
    """Whether the values are the codec's bytes. Under WSP they then hold the change since the clock before."""
