"""A job's output folder as `fetch` and `logs` read it from afar: on a claim through a pod, or at a URL."""

import argparse
import json
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from hetpipe.checkpoint.locations import Location, locate, read_blocks
from hetpipe.checkpoint.names import CHECKPOINTS, OWNER_FILE, SUMS_FILE
from hetpipe.cli.cluster import Connection
from hetpipe.cli.volume_reader import MOUNT, RIGHTS, ReaderPod, VolumeFolder, open_reader
from hetpipe.launch.pod import files
from hetpipe_core.api.pod_template import merge
from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import Object


class NothingKept(HetPipeError):
    """The job has no output folder, or none yet."""


class JobFiles(Protocol):
    where: str
    """The folder, for messages."""
    sizes: dict[str, int]
    """Of all its files, by their relative names."""

    def blocks(self, name: str, start: int = 0) -> Iterator[bytes]: ...

    def unchanged(self, name: str, sha256: str) -> bool:
        """Whether the blocks that were read, which have this hash, are one version of the file."""


class _ClaimFiles:
    def __init__(self, pod: ReaderPod, source: VolumeFolder) -> None:
        self._pod = pod
        self._folder = posixpath.normpath(MOUNT + posixpath.normpath("/" + source.folder.lstrip("/")))
        self.where = f"the folder {source.folder} on the claim {source.claim}"
        self.sizes: dict[str, int] = json.loads(pod.text("list", self._folder))

    def blocks(self, name: str, start: int = 0) -> Iterator[bytes]:
        return self._pod.run("send", f"{self._folder}/{name}", str(start))

    def unchanged(self, name: str, sha256: str) -> bool:
        return self._pod.text("digest", f"{self._folder}/{name}").strip() == sha256


class FolderFiles:
    """A folder that this machine reaches itself, with the credentials in its own environment."""

    def __init__(self, folder: Location) -> None:
        self._folder, self.where = folder, str(folder)
        self._versions: dict[str, str] = {}
        self.sizes = files.sizes(folder) if isinstance(folder, Path) else _finished(folder.file_sizes())

    def blocks(self, name: str, start: int = 0) -> Iterator[bytes]:
        try:
            self._versions.setdefault(name, self._version(name))
            yield from read_blocks(self._folder / name, start)
        except FileNotFoundError:
            raise HetPipeError(f"{name} was removed from {self.where} meanwhile; run the command again") from None

    def unchanged(self, name: str, sha256: str) -> bool:
        return name not in self._versions or self._versions[name] == self._version(name)

    def _version(self, name: str) -> str:
        path = self._folder / name
        return str(path.stat().st_mtime_ns) if isinstance(path, Path) else path.version()


def add_volume_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--claim", help="read this claim, for a job that has been deleted; needs --image")
    parser.add_argument("--image", help="any image with Python, for the pod that reads (default: the job's)")
    parser.add_argument("--timeout", type=float, default=300, metavar="SECONDS", help="for that pod to start (300)")


@contextmanager
def open_job_files(cluster: Connection, job: Object | None, arguments: argparse.Namespace) -> Iterator[JobFiles]:
    """The job's folder, or without a job the one that `arguments` name on a claim."""
    source = _named_folder(arguments) if job is None else _folder_of(job, arguments.image)
    if isinstance(source, str):
        yield _checked(FolderFiles(locate(source)), job, "give its URL in place of the job's name")
        return
    with cluster.explaining(RIGHTS), open_reader(cluster, source, arguments.timeout) as pod:
        yield _checked(_ClaimFiles(pod, source), job, "use --claim")


def _named_folder(arguments: argparse.Namespace) -> VolumeFolder:
    if not arguments.image:
        raise HetPipeError("--claim needs --image: any image with Python will do, such as the job's")
    return VolumeFolder(arguments.claim, arguments.job, arguments.image, {})


def _folder_of(job: Object, image: str | None) -> VolumeFolder | str:
    name, output, status = job["metadata"]["name"], job["spec"].get("output", {}), job.get("status") or {}
    if not (output.get("url") or output.get("claimName")):
        raise NothingKept(f"the job {name} has no spec.output, so nothing of it is kept")
    if not status.get("plan"):
        raise NothingKept(f"the job {name} has not trained yet: {status.get('message', 'it has no status')}")
    return output.get("url") or VolumeFolder(
        claim=output["claimName"],
        folder=output.get("path") or name,
        image=image or status["image"],
        template=merge(*map(status["snapshot"].get, ("podTemplate", "serverPodTemplate"))),
        job={key: (job | job["metadata"])[key] for key in ("apiVersion", "kind", "name", "uid")},
    )


def _checked(found: JobFiles, job: Object | None, advice: str) -> JobFiles:
    if job is not None and OWNER_FILE in found.sizes:
        owner = json.loads(b"".join(found.blocks(OWNER_FILE)))
        if owner["owner"] != job["metadata"]["uid"]:
            raise NothingKept(f"{found.where} was written by another job ({owner['job']}); to read it anyway, {advice}")
    return found


def _finished(sizes: dict[str, int]) -> dict[str, int]:
    """In object storage a checkpoint's files appear one by one, and its sums last."""

    def is_finished(name: str) -> bool:
        folder = posixpath.dirname(name)
        return posixpath.dirname(folder) != CHECKPOINTS or f"{folder}/{SUMS_FILE}" in sizes

    return {name: size for name, size in sizes.items() if is_finished(name)}
