"""Flags that several commands share."""

import argparse


def add_set_option(parser: argparse.ArgumentParser) -> None:
    """Pass `arguments.overrides` on to `load_job`."""
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="override a field of the spec, as in args.lr=1e-3; repeatable",
    )
