"""Builds the images for the throwaway cluster, with the pip settings of the machine that runs the tests."""

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REGISTRY, TAG = "localhost", "e2e"
RELEASE_1 = "ec4196e"


def unpack_release_1(folder):
    """Whether that worked. A shallow clone lacks the commit.

    The files get the modes of a checkout, so that both releases' images share the layer that holds torch.
    """
    archive = subprocess.run(["git", "-C", ROOT, "-c", "tar.umask=user", "archive", RELEASE_1], capture_output=True)
    if archive.returncode == 0:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return archive.returncode == 0


def pip_settings():
    listing = subprocess.run([sys.executable, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    pairs = sorted((line.split("=", 1) for line in listing.splitlines()), key=lambda pair: pair[0].startswith(":env:"))
    settings = {key.rpartition(".")[2]: ast.literal_eval(value) for key, value in pairs}
    return [(name, word) for name in ("cert", "find-links", "index-url") for word in settings.get(name, "").split()]


def build(source, tag):
    settings = pip_settings()
    paths = [word.removeprefix("file://") for _, word in settings]
    mounts = [f"--volume={path}:{path}:ro" for path in paths if os.path.exists(path)]
    environment = {
        "REGISTRY": REGISTRY,
        "TAG": tag,
        "PUSH": "false",
        "BUILDER": "buildah",
        "BASE": "localhost/python-base:1",
        "PIP_OPTIONS": " ".join(f"--{name}={word}" for name, word in settings),
    }
    subprocess.run([ROOT / "hack/cluster", "base"], check=True)
    subprocess.run(
        [source / "hack/build-images", "--isolation=chroot", *mounts], env=os.environ | environment, check=True
    )


def build_release_1():
    """Its source never changes, so images that exist are kept."""
    built = subprocess.run(["buildah", "images", f"{REGISTRY}/hetpipe-runtime:release-1"], capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        if built.returncode != 0 and unpack_release_1(folder):
            build(Path(folder), "release-1")


if __name__ == "__main__":
    build(ROOT, TAG)
    build_release_1()
