"""`hetpipe report`"""

import argparse
import os
from pathlib import Path

from hetpipe.reporting.report_page import render_report
from hetpipe.reporting.run_record import RunRecord, folder_reader, read_run
from hetpipe_core.errors import HetPipeError

MOST_RUNS = 100


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", help="a job's output folder, as a path or a URL")
    parser.add_argument("--out", type=Path, default=Path("report.html"), metavar="FILE", help="default: %(default)s")


def execute(arguments: argparse.Namespace) -> int:
    # By its full path, so that a folder that is named twice is drawn once.
    folders = {(text.rstrip("/") if "://" in text else os.path.abspath(text)): text for text in arguments.folders}
    if len(folders) > MOST_RUNS:
        raise HetPipeError(f"a report compares up to {MOST_RUNS} runs, and these are {len(folders):,}")
    runs = [_read(name, text) for name, text in zip(_short_names(list(folders)), folders.values(), strict=True)]
    try:
        arguments.out.write_text(render_report(runs), encoding="utf-8")
    except OSError as error:
        raise HetPipeError(f"--out: cannot write {arguments.out}: {error.strerror}") from None
    print(f"Wrote {arguments.out}")
    return 0


def _short_names(folders: list[str]) -> list[str]:
    """As few of the paths' last parts as tell them all apart."""
    parts = 1
    while len(set(names := ["/".join(folder.split("/")[-parts:]) for folder in folders])) < len(folders):
        parts += 1
    return names


def _read(name: str, folder: str) -> RunRecord:
    try:
        run = read_run(name, folder_reader(folder))
    except OSError as error:
        raise HetPipeError(f"cannot read {error.filename or folder}: {error.strerror or error}") from None
    if run is None:
        raise HetPipeError(f"{folder} is not a job's output folder: it has no history.jsonl, summary.json or plan.json")
    return run
