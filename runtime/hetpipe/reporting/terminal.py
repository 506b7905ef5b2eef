"""Plans and inventories as tables. Every cell is a `Text`, so that no name is read as markup."""

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from hetpipe.reporting import wording
from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus import Inventory

MOST_ROWS = 64
_WIDTH_IN_FILES = 160


def print_plan(plan: Plan, console: Console | None = None) -> None:
    console = console or _console()
    console.print(Text(wording.headline(plan), style="bold"))
    console.print()
    _print_stages(plan, console)
    facts = Table.grid(Column(style="bold", no_wrap=True), Column(overflow="fold"), padding=(0, 2))
    for fact in wording.facts(plan):
        facts.add_row(*_cells(*fact))
    console.print("", facts)
    if plan.explanation is None:
        return
    choices = _table("Choice", ">Devices", ">Samples/s", ">Of this plan")
    for name, devices, speed in wording.comparison(plan):
        if speed is None:
            choices.add_row(*_cells(name, "", "does not fit", ""))
        else:
            choices.add_row(*_cells(name, devices, wording.speed(speed), f"{speed / plan.samples_per_second:.0%}"))
    console.print("", choices)
    if plan.explanation.notes:
        console.print("", *(Text(wording.printable(note)) for note in plan.explanation.notes), sep="\n", soft_wrap=True)


def print_inventory(inventory: Inventory, console: Console | None = None) -> None:
    console = console or _console()
    table = _table("Node", "Product", ">MiB", "Resource", ">Free", "Why not all")
    for entry in inventory.gpus:
        product = entry.product or ("several models" if entry.mixed else "unknown")
        memory = f"{entry.memory_mib:,}" if entry.memory_mib else "unknown"
        free = f"{entry.free}/{entry.total}"
        table.add_row(*_cells(entry.node, product, memory, entry.resource or "none", free, entry.reason or ""))
    if inventory.gpus:
        console.print(table, "")
    nodes = wording.counted(len({entry.node for entry in inventory.gpus if entry.free}), "node")
    console.print(Text(f"{wording.counted(inventory.free, 'GPU')} free on {nodes}."))


def _print_stages(plan: Plan, console: Console) -> None:
    names = console.width >= 120
    table = _table("Worker", ">Batch", "Node", "Device", "Layers", ">MiB", ">Busy")
    workers, shown = wording.alike_workers(plan), []
    for label, worker in workers:
        if table.row_count >= MOST_ROWS:
            break
        shown += worker.stages
        for index, stage in enumerate(worker.stages):
            table.add_row(
                *_cells(*(("", "") if index else (label, wording.batch(worker)))),
                *_cells(stage.node, wording.device(plan, stage)),
                *_cells(wording.layers(stage, names and len(worker.stages) > 1) + " *" * stage.recompute),
                *_cells(wording.memory(stage), f"{stage.forecast.busy:.0%}" if stage.forecast else ""),
            )
    console.print(table)
    if len(shown) < sum(len(worker.stages) for _, worker in workers):
        console.print(Text("Further workers are not shown; the plan's JSON has them all."))
    if any(stage.recompute for stage in shown):
        console.print(Text("* recomputes its activations"))


def _console() -> Console:
    console = Console()
    return console if console.is_terminal else Console(width=_WIDTH_IN_FILES)


def _table(*headers: str) -> Table:
    """A header that starts with > heads a column of numbers."""
    columns = (
        Column(header[1:], justify="right", no_wrap=True) if header[0] == ">" else Column(header, overflow="fold")
        for header in headers
    )
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def _cells(*values: object) -> list[Text]:
    return [Text(wording.printable(str(value))) for value in values]
