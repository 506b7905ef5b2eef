"""Held-out loss against time."""

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.testbed.workload import HETPIPE

TITLES = {"vgg": "VGG on Fashion-MNIST", "gpt": "Byte GPT"}


def plot_loss(model, results, emulated, path):
    """One line for each contender and seed. Time is on a log scale, since the contenders lie far apart."""
    *_, longest = (name for name in results if name.startswith(HETPIPE))
    results = {HETPIPE: results[longest]} | {name: r for name, r in results.items() if not name.startswith(HETPIPE)}
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for index, (name, result) in enumerate(results.items()):
        style = {"color": f"C{index}", "linewidth": 2 if name == HETPIPE else 1, "zorder": len(results) - index}
        for number, curve in enumerate(result.curves):
            axes.plot([p.seconds for p in curve], [p.loss for p in curve], label=None if number else name, **style)
    ends = sorted(curve[-1].loss for result in results.values() for curve in result.curves if curve)
    axes.set(xscale="log", xlabel="seconds", ylabel="held-out loss", ylim=(ends[0] - 0.03, ends[0] + 0.7))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title(TITLES[model] + (", emulated devices on slow links" if emulated else ""))
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": model}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
