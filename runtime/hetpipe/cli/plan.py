"""`hetpipe plan`"""

import argparse
import json
import sys
from pathlib import Path

from hetpipe.cli.cluster import NoCluster, cluster_inventory
from hetpipe.cli.gpus import add_shared_options
from hetpipe.cli.options import add_set_option
from hetpipe.launch.local.inputs import plan_here
from hetpipe.launch.local.profile_cache import ProfileCache
from hetpipe.reporting.plan_page import render_page
from hetpipe.reporting.terminal import print_plan
from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.manifest import load_job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus import Inventory, local_inventory, read_inventory
from hetpipe_core.planner import load_profile, make_plan


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, help="a HetPipeJob manifest")
    add_set_option(parser)
    add_shared_options(parser)
    parser.add_argument(
        "--profile", type=Path, metavar="FILE", help="from `hetpipe profile`; default: measure the model here"
    )
    parser.add_argument("--html", type=Path, metavar="FILE", help="also draw the plan and its timetable as one page")


def execute(arguments: argparse.Namespace) -> int:
    job = load_job(arguments.job, overrides=arguments.overrides)
    inventory = read_inventory(arguments.nodes, job.spec) if arguments.nodes else _cluster_or_machine(job.spec)
    if arguments.profile:
        plan = make_plan(job.spec, inventory, load_profile(arguments.profile))
    else:
        sys.path.insert(0, str(arguments.job.resolve().parent))
        plan = plan_here(job.spec, inventory, ProfileCache().measure)
    if arguments.html:
        try:
            arguments.html.write_text(render_page(job.metadata.name, plan), encoding="utf-8")
        except OSError as error:
            raise HetPipeError(f"--html: cannot write {arguments.html}: {error.strerror}") from None
    if arguments.output == "json":
        print(json.dumps(plan.to_json(), indent=2))
    else:
        print_plan(plan)
    return 0


def _cluster_or_machine(spec: JobSpec) -> Inventory:
    try:
        return cluster_inventory(spec)
    except NoCluster:
        if spec.devices.kind != "cpu":
            raise
    print("There is no kubeconfig, so this plan is for this machine.", file=sys.stderr)
    return local_inventory(spec)
