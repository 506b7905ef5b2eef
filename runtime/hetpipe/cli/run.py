"""`hetpipe run`"""

import argparse
import sys
from pathlib import Path

from hetpipe.cli.options import add_set_option
from hetpipe.launch.local.fork_server import fork_context
from hetpipe_core.api.manifest import load_job


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, help="a HetPipeJob manifest")
    add_set_option(parser)
    add(
        "--out", metavar="DIR", help="a folder or URL for the results; default: output.url, or runs/ and the job's name"
    )
    add("--nodes", type=Path, metavar="FILE", help="emulate the GPUs in `kubectl get nodes,pods -A -o yaml`")
    add("--profile", type=Path, metavar="FILE", help="from `hetpipe profile`; default: measure the model first")
    add("--trace", type=Path, metavar="FILE", help="write every stage's timeline, for Perfetto")


def execute(arguments: argparse.Namespace) -> int:
    job = load_job(arguments.job, overrides=arguments.overrides)
    sys.path.insert(0, str(arguments.job.resolve().parent))
    fork_context()  # it imports torch while this process does

    from hetpipe.launch.local.job import run_job

    out = arguments.out or (job.spec.output and job.spec.output.url) or Path("runs", job.metadata.name)
    return run_job(job, out, arguments.nodes, arguments.profile, arguments.trace)
