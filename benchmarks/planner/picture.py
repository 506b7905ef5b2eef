"""Draws the README's picture of a plan.

python -m benchmarks.planner.picture > docs/plan.svg
"""

from collections.abc import Iterator

from benchmarks.planner.cases import cluster, job
from benchmarks.planner.language_models import language_model
from hetpipe.reporting import wording
from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan
from hetpipe_core.planner import make_plan

CARDS = {
    "NVIDIA-A100-SXM4-80GB": ("A100", 81920, 1, "#9cc4f2"),
    "NVIDIA-RTX-A6000": ("RTX A6000", 49140, 2, "#8fd3b0"),
    "NVIDIA-GeForce-RTX-4090": ("RTX 4090", 24564, 2, "#f3c98b"),
    "NVIDIA-GeForce-RTX-3090": ("RTX 3090", 24576, 2, "#d5c2f2"),
}
"""By product: its short name, its MiB, the cards on its node, and its colour."""
WIDTH, LEFT, RIGHT, TOP, ROW, BOX, GAP = 860, 122, 716, 58, 62, 54, 16
STYLE = """text { font: 13px system-ui, Helvetica, Arial, sans-serif; fill: #1c2330 }
.bold { font-weight: 600 } .small { font-size: 11.5px; fill: #414b5a } .middle { text-anchor: middle }
path { stroke: #5c6675; stroke-width: 1.4; fill: none }"""


def _text(x: float, y: float, words: str, classes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{classes}">{words}</text>'


def _arrow(start: float, end: float, y: float) -> str:
    """With a head at each end."""
    return f'<path d="M{start + 4:.0f} {y - 3:.0f}l-3 3 3 3m-3 -3H{end - 1:.0f}m-3 -3l3 3 -3 3"/>'


def _stage(plan: Plan, stage: StagePlan, y: int) -> Iterator[str]:
    name, mib, _, colour = CARDS[stage.product]
    scale = (RIGHT - LEFT + GAP) / plan.layer_count
    start, end = LEFT + stage.first_layer * scale, LEFT + (stage.last_layer + 1) * scale - GAP
    yield f'<rect x="{start:.0f}" y="{y}" width="{end - start:.0f}" height="{BOX}" rx="6" fill="{colour}"/>'
    yield _text((start + end) / 2, y + 17, name, "bold middle")
    yield _text((start + end) / 2, y + 32, f"{mib / 1024:.0f} GB", "small middle")
    yield _text((start + end) / 2, y + 46, f"layers {stage.first_layer}-{stage.last_layer}", "small middle")
    if stage.first_layer:
        yield _arrow(start - GAP, start, y + BOX / 2)


def _worker(plan: Plan, index: int, worker: WorkerPlan) -> Iterator[str]:
    y = TOP + index * ROW
    yield _text(16, y + 24, f"Worker {index}", "bold")
    yield _text(16, y + 40, f"batch of {worker.batch_size}", "small")
    for stage in worker.stages:
        yield from _stage(plan, stage, y)
    yield _arrow(RIGHT + 3, RIGHT + 33, y + BOX / 2)


def picture(plan: Plan, title: str) -> str:
    rows = len(plan.workers) * ROW - (ROW - BOX)
    height, servers = TOP + rows + 16, (RIGHT + 36 + WIDTH - 16) / 2
    parts = [
        f'<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>',
        _text(16, 26, title, "bold"),
        _text(16, 44, f"{wording.headline(plan)}. Each worker is a pipeline that holds the whole model.", "small"),
        *(part for index, worker in enumerate(plan.workers) for part in _worker(plan, index, worker)),
        f'<rect x="{RIGHT + 36}" y="{TOP}" width="{WIDTH - RIGHT - 52}" height="{rows}" rx="6" fill="#e6e9ee"/>',
        _text(servers, TOP + rows / 2 - 12, "Servers", "bold middle"),
        _text(servers, TOP + rows / 2 + 6, "merge the", "small middle"),
        _text(servers, TOP + rows / 2 + 21, "workers' steps", "small middle"),
    ]
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" role="img">'
    return "\n".join([opening, f"<title>{title}</title>", f"<style>{STYLE}</style>", *parts, "</svg>"])


def main() -> None:
    cards = cluster([(product, mib, count) for product, (_, mib, count, _) in CARDS.items()])
    spec = job(32, precision="bf16", network={"betweenNodesGbps": 25})
    plan = make_plan(spec, cards, language_model("3.3B"))
    print(picture(plan, "A plan for a full fine-tune of 3.3 billion parameters on four kinds of card"))


if __name__ == "__main__":
    main()
