"""Renders the chart, with no cluster."""

import json
import subprocess

import yaml

from tests.apiserver import find_tool
from tests.deploy import CHART


class RenderError(Exception):
    pass


def render(values, release="hetpipe", registry="registry.example/team", flags=()):
    command = [find_tool("helm"), "template", release, CHART, "--namespace=system", "--kube-version=1.34.0", "-f", "-"]
    command += flags
    done = subprocess.run(command, input=json.dumps({"registry": registry} | values), capture_output=True, text=True)
    if done.returncode:
        raise RenderError(done.stderr)
    return [item for item in yaml.safe_load_all(done.stdout) if item]


def every(objects, kind):
    return [item for item in objects if item["kind"] == kind]


def one(objects, kind):
    [item] = every(objects, kind)
    return item
