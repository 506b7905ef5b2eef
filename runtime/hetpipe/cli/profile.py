"""`hetpipe profile`"""

import argparse
import json
import sys
from pathlib import Path

from hetpipe.cli.options import add_set_option
from hetpipe.launch.local.inputs import measure_here
from hetpipe_core.api.manifest import load_job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import CPU, Profile


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, help="a HetPipeJob manifest")
    add_set_option(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="for the --profile of plan and run")


def execute(arguments: argparse.Namespace) -> int:
    spec = load_job(arguments.job, overrides=arguments.overrides).spec
    if arguments.out.is_dir() or not arguments.out.resolve().parent.is_dir():
        raise HetPipeError(f"--out: {arguments.out} must name a file in a folder that exists")
    sys.path.insert(0, str(arguments.job.resolve().parent))
    profile = measure_here(spec)
    try:
        arguments.out.write_text(json.dumps(profile.to_json()) + "\n", encoding="utf-8")
    except OSError as error:
        raise HetPipeError(f"--out: cannot write {arguments.out}: {error.strerror}") from None
    if spec.devices.kind == "gpu" and CPU in profile.seconds:
        print("warning: this machine has no usable GPU, so the times are those of a CPU core", file=sys.stderr)
    if profile.unsplittable:
        print(f"warning: {profile.unsplittable}", file=sys.stderr)
    for notice in filter(None, [*profile.notices, profile.unmergeable]):
        print(f"note: {notice}", file=sys.stderr)
    if profile.indivisible:
        print(f"note: minibatches will not be split: {profile.indivisible}", file=sys.stderr)
    print(f"Wrote {arguments.out}: {_summary(profile)}")
    return 0


def _summary(profile: Profile) -> str:
    layers, weights = len(profile.layers), sum(layer.trainable_values or 0 for layer in profile.layers)
    lines = [f"{layers} layer{'s' * (layers != 1)}, {weights:,} trainable weights"]
    for product, by_size in profile.seconds.items():
        size = max(by_size)
        lines.append(f"  {product}: {1000 * sum(map(sum, by_size[size])):,.1f} ms for a minibatch of {size}")
    return "\n".join(lines)
