"""Runs the checks, prints their table, and writes it as JSON."""

import argparse
import json
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hetpipe.gpu_check import correctness, costs, merging
from hetpipe.gpu_check.bench import Bench, CheckResult

CHECKS: dict[str, Callable[[Bench], Iterator[CheckResult]]] = {
    "equality": correctness.equality,
    "microbatches": correctness.microbatches,
    "recomputing": correctness.recomputing,
    "precision": correctness.precision,
    "merging": merging.merging,
    "resuming": correctness.resuming,
    "out-of-memory": correctness.out_of_memory,
    "gpt2": costs.gpt2,
    "llama-lora": costs.llama_lora,
}
_VERDICTS = {True: "ok", False: "FAILED", None: "not judged"}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    device = torch.device("cpu") if arguments.cpu else torch.device("cuda", 0)
    name = "CPU" if arguments.cpu else torch.cuda.get_device_name(device)
    if arguments.cpu:
        torch.set_num_threads(1)  # as on a CPU stage
    rows: list[dict[str, Any]] = []
    report = {"device": name, "torch": torch.__version__, "findings": rows}
    began = time.monotonic()
    for check in arguments.only or CHECKS:
        print(f"[{time.monotonic() - began:4.0f} s] {check}", file=sys.stderr, flush=True)
        rows += [{"check": check, **finding.to_json()} for finding in _run(check, device)]
        # Written after each check, so that a run that is cut short leaves its findings.
        arguments.out.write_text(json.dumps(report | {"seconds": round(time.monotonic() - began)}, indent=2) + "\n")
    _show(f"{name}, torch {torch.__version__}, {time.monotonic() - began:.0f} s", rows)
    print(f"Wrote {arguments.out}")
    return int(any(row["met"] is False for row in rows))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m hetpipe.gpu_check", description="Proves HetPipe's GPU path on one card."
    )
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-check.json"), metavar="FILE", help="the JSON report")
    parser.add_argument("--only", nargs="+", choices=CHECKS, metavar="CHECK", help=f"some of: {', '.join(CHECKS)}")
    parser.add_argument("--cpu", action="store_true", help="run the same code small on the CPU")
    arguments = parser.parse_args(argv)
    if not arguments.cpu:
        # Jobs would otherwise spread over all of the machine's cards.
        os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
        if not torch.cuda.is_available():
            parser.error(f"torch {torch.__version__} finds no GPU; with --cpu the checks run small on the CPU")
    try:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        arguments.out.open("a").close()
    except OSError as error:
        parser.error(f"--out: cannot write {arguments.out}: {error.strerror}")
    return arguments


def _run(check: str, device: torch.device) -> Iterator[CheckResult]:
    """A check that raises has failed, and the others still run."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            yield from CHECKS[check](Bench(device, Path(scratch)))
        except Exception as error:
            traceback.print_exc()
            summary = f"{type(error).__name__}: {error}".partition("\n")[0]
            yield CheckResult(subject="the check itself", value=summary, aim="runs to its end", met=False)


def _show(title: str, rows: list[dict[str, Any]]) -> None:
    table = Table("Check", "What", "Found", "Aim", "Verdict", title=Text(title))
    for row in rows:
        value = row["value"] if isinstance(row["value"], str) else f"{row['value']:.3g}"
        table.add_row(*map(Text, (row["check"], row["subject"], value, row["aim"], _VERDICTS[row["met"]])))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


if __name__ == "__main__":
    sys.exit(main())
