"""What `make images` asks of the builder. `make e2e` does the real build."""

import json
import os
import subprocess
import sys
import zipfile

import pytest
import yaml

from hack.requirements import requirements
from tests.deploy import CHART, ROOT
from tests.deploy.chart import one, render


@pytest.fixture
def build(tmp_path):
    builder, log = tmp_path / "builder", tmp_path / "calls"
    builder.write_text(
        f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]), file=open('{log}', 'a'))"
    )
    builder.chmod(0o755)
    log.touch()

    def build(*variables):
        command = ["make", "-f", "make/cluster.mk", "images", f"BUILDER={builder}", *variables]
        done = subprocess.run(command, cwd=ROOT, env={"PATH": os.environ["PATH"]}, capture_output=True, text=True)
        return done, [json.loads(line) for line in log.read_text().splitlines()]

    return build


def test_it_pushes_the_images_that_the_chart_expects(build):
    done, calls = build("REGISTRY=registry.example/team/", "TORCH=torch==2.13.0 --index-url https://x.example/?a&b")
    assert done.returncode == 0, done.stderr
    [container] = one(render({}), "Deployment")["spec"]["template"]["spec"]["containers"]
    [runtime] = [item["value"] for item in container["env"] if item["name"] == "HETPIPE_RUNTIME_IMAGE"]
    torch = ["--build-arg", "TORCH=torch==2.13.0 --index-url https://x.example/?a&b"]
    assert calls == [
        ["build", *torch, "--target", "operator", "--tag", container["image"], "."],
        ["build", *torch, "--target", "runtime", "--tag", runtime, "."],
        ["push", container["image"]],
        ["push", runtime],
    ]


def test_without_a_registry_it_says_so_and_builds_nothing(build):
    done, calls = build()
    assert (done.returncode != 0, calls) == (True, [])
    assert "make images REGISTRY=" in done.stderr


def test_each_image_gets_the_requirements_of_its_extra(tmp_path):
    lines = ["a>=1", "b; extra == 'operator'", "c; extra == 'runtime'", "d; os_name == 'nt' and extra == 'operator'"]
    with zipfile.ZipFile(tmp_path / "x.whl", "w") as wheel:
        wheel.writestr("x-1.dist-info/METADATA", "".join(f"Requires-Dist: {line}\n" for line in lines))
    assert requirements(tmp_path / "x.whl", "operator") == ["a>=1", "b", "d; os_name == 'nt' and extra == \"\""]


def test_the_chart_and_the_package_have_one_version():
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    assert f'\nversion = "{version}"\n' in (ROOT / "pyproject.toml").read_text()


def test_the_runtime_image_finds_the_driver_where_gke_mounts_it():
    runtime = (ROOT / "Dockerfile").read_text().partition("AS runtime")[2]
    [setting] = [line.removeprefix("ENV ") for line in runtime.splitlines() if "LD_LIBRARY_PATH=" in line]
    for base, first in (({}, "/usr/local/nvidia/lib"), ({"LD_LIBRARY_PATH": "/own"}, "/own")):
        script = f"{setting}; echo $LD_LIBRARY_PATH"
        folders = subprocess.check_output(["/bin/sh", "-c", script], env=base, text=True).strip().split(":")
        assert (folders[0], folders[-1]) == (first, "/usr/local/nvidia/lib64")
