"""Builds the images for the throwaway cluster, with the pip settings of the machine that runs the tests."""

import ast
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REGISTRY, TAG = "localhost", "e2e"


def pip_settings():
    listing = subprocess.run([sys.executable, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    pairs = sorted((line.split("=", 1) for line in listing.splitlines()), key=lambda pair: pair[0].startswith(":env:"))
    settings = {key.rpartition(".")[2]: ast.literal_eval(value) for key, value in pairs}
    return [(name, word) for name in ("cert", "find-links", "index-url") for word in settings.get(name, "").split()]


def build():
    settings = pip_settings()
    paths = [word.removeprefix("file://") for _, word in settings]
    mounts = [f"--volume={path}:{path}:ro" for path in paths if os.path.exists(path)]
    environment = {
        "REGISTRY": REGISTRY,
        "TAG": TAG,
        "PUSH": "false",
        "BUILDER": "buildah",
        "BASE": "localhost/python-base:1",
        "PIP_OPTIONS": " ".join(f"--{name}={word}" for name, word in settings),
    }
    subprocess.run([ROOT / "hack/cluster", "base"], check=True)
    subprocess.run(
        [ROOT / "hack/build-images", "--isolation=chroot", *mounts], env=os.environ | environment, check=True
    )


if __name__ == "__main__":
    build()
