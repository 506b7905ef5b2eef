"""The words and figures of a plan, the same in the terminal and on the page."""

from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan

ALTERNATIVES = {"allReduce": "all-reduce data parallelism"}


def printable(text: str) -> str:
    """Names come from users' files, and must not steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 'es' if thing.endswith('ch') else 's'}"


def speed(samples_per_second: float) -> str:
    return f"{samples_per_second:,.0f}" if samples_per_second >= 100 else f"{samples_per_second:.3g}"


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count:.0f} bytes"


def duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def headline(plan: Plan) -> str:
    kind = {"gpu": "GPU", "emulated": "emulated GPU", "cpu": "CPU device"}[plan.device_kind]
    return (
        f"{counted(len(plan.workers), 'worker')} on {counted(len(plan.stages), kind)}, "
        f"predicted at {speed(plan.samples_per_second)} samples/s"
    )


def batch(worker: WorkerPlan) -> str:
    return f"{worker.batch_size}" + f" in {worker.microbatches} parts" * (worker.microbatches > 1)


def device(plan: Plan, stage: StagePlan) -> str:
    return stage.product or ("CPU" if plan.device_kind == "cpu" else "unknown")


def layers(stage: StagePlan, names: bool) -> str:
    alone = stage.first_layer == stage.last_layer
    numbers = str(stage.first_layer) if alone else f"{stage.first_layer}-{stage.last_layer}"
    if not (names and stage.forecast):
        return numbers
    first, last = stage.forecast.first_layer_name, stage.forecast.last_layer_name
    if alone:
        return f"{numbers} ({first})"
    # Wrappers give every name a long start, as in base_model.model.model.layers.16. Two parts of it are enough.
    shared = "".join(f"{part}." for part in first.split(".")[:-2])
    if last.startswith(shared):
        first, last = first.removeprefix(shared), last.removeprefix(shared)
    return f"{numbers} ({first} to {last})"


def memory(stage: StagePlan) -> str:
    card = stage.forecast and stage.forecast.card_mib
    return f"{stage.memory_mib:,}" + (f"/{card:,}" if card else "")


def alike_workers(plan: Plan) -> list[tuple[str, WorkerPlan]]:
    """Runs of workers that would print the same, each under a label such as 4-7."""

    def looks(worker: WorkerPlan) -> object:
        return batch(worker), [(s.node, s.product, s.last_layer, s.recompute) for s in worker.stages]

    runs: list[list[int]] = []
    for index, worker in enumerate(plan.workers):
        if runs and looks(plan.workers[index - 1]) == looks(worker):
            runs[-1].append(index)
        else:
            runs.append([index])
    return [(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]), plan.workers[run[0]]) for run in runs]


def facts(plan: Plan) -> list[tuple[str, str]]:
    sync, why = plan.sync, plan.explanation
    schedule = f"{plan.in_flight} in flight, waves of {counted(sync.wave_length, 'minibatch')}"
    rows = [("Schedule", f"WSP, {schedule}, clock distance {sync.clock_distance}")]
    if sync.mode == "synchronous":
        rows = [("Schedule", f"synchronous, {schedule}")]
    if parts := sorted({worker.microbatches for worker in plan.workers} - {1}):
        count = f"{parts[0]} to {parts[-1]}" if len(parts) > 1 else f"{parts[0]}"
        rows.append(("Microbatches", f"a minibatch passes in {count} parts, whose gradients are added up"))
    if why is None:
        return rows
    steps = "" if why.optimizer_steps is None else f"; each worker takes {counted(why.optimizer_steps, 'step')}"
    servers = (
        f"{len(plan.servers):,}, placed {why.server_placement}; an exchange takes {duration(why.exchange_seconds)}"
    )
    if len(plan.workers) == 1:
        servers = f"1 on {plan.servers[0].node}, which only coordinates"
    return [
        *rows,
        ("Effective batch", f"{counted(why.effective_batch, 'sample')} an optimizer step{steps}"),
        ("Servers", f"{servers}; a wave takes {duration(why.wave_seconds)}"),
        ("Across nodes", f"{size(why.cross_node_bytes)} a minibatch"),
        *([] if plan.checkpoint_mib is None else [("Checkpoint", f"about {plan.checkpoint_mib:,} MiB")]),
        ("Bottleneck", why.bottleneck),
    ]


def comparison(plan: Plan) -> list[tuple[str, int, float | None]]:
    """Each choice with its devices and its speed, this plan first."""
    if plan.explanation is None:
        return []
    policy = plan.explanation.policy
    return [(f"this plan ({policy})", len(plan.stages), plan.samples_per_second)] + [
        (ALTERNATIVES.get(other.name, other.name), other.devices, other.samples_per_second)
        for other in plan.explanation.alternatives
        if other.name != policy
    ]
