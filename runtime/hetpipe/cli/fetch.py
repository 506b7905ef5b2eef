"""`hetpipe fetch JOB DIR`: copies a job's folder from its claim, through a short-lived pod."""

import argparse
import hashlib
import json
import os
import posixpath
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import urllib3
import yaml
from kubernetes import client, config
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TransferSpeedColumn

from hetpipe.cli.volume_reader import MOUNT, Broken, Reader, Source, call, open_reader
from hetpipe_core.api.job import GROUP, PLURAL, VERSION
from hetpipe_core.api.pod_template import merge
from hetpipe_core.errors import HetPipeError

_MODEL, _OWNER, _CHECKPOINTS = "model.safetensors", "owner.json", "checkpoints"
_TRIES_WITHOUT_PROGRESS = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="the job's name; with --claim, its folder on the claim")
    parser.add_argument("directory", metavar="DIR", type=Path, help="where the files go")
    parser.add_argument("-n", "--namespace", help="the job's namespace (default: the kubeconfig's)")
    parser.add_argument("--context", help="the kubeconfig's context (default: the current one)")
    parser.add_argument("--checkpoints", action="store_true", help="copy the checkpoints too")
    parser.add_argument("--claim", help="read this claim, for a job that has been deleted; needs --image")
    parser.add_argument("--image", help="any image with Python, for the pod that reads (default: the job's)")
    parser.add_argument("--timeout", type=float, default=300, metavar="SECONDS", help="for that pod to start (300)")


def execute(arguments: argparse.Namespace) -> int:
    connection, namespace = _connect(arguments.context)
    namespace = arguments.namespace or namespace
    try:
        source = _find_source(connection, namespace, arguments)
        with open_reader(client.CoreV1Api(connection), namespace, source, arguments.timeout) as reader:
            names = _copy_folder(reader, source, arguments.directory, arguments.checkpoints)
    except client.ApiException as error:
        raise HetPipeError(f"the cluster answered: {_said(error)}. {_advice(error)}") from None
    except urllib3.exceptions.HTTPError as error:
        raise HetPipeError(f"cannot reach {connection.configuration.host} ({error}); check the kubeconfig") from None
    except OSError as error:
        raise HetPipeError(f"cannot write to {arguments.directory}: {error}") from None
    print(f"Copied {len(names)} files to {arguments.directory}")
    if _MODEL not in names:
        print(f"The job has no model yet; `hetpipe export {arguments.directory}` makes one", file=sys.stderr)
    return 0


def _connect(context: str | None) -> tuple[Any, str]:
    configuration, files = client.Configuration(), os.environ.get("KUBECONFIG") or None
    try:
        config.load_kube_config(files, context, client_configuration=configuration, persist_config=False)
        contexts, current = config.list_kube_config_contexts(files)
    except (config.ConfigException, yaml.YAMLError, OSError, TypeError, AttributeError, ValueError) as error:
        raise HetPipeError(f"there is no usable kubeconfig ({error}); set KUBECONFIG or --context") from None
    configuration.retries = False
    chosen = next((entry for entry in contexts if entry["name"] == context), current)
    return client.ApiClient(configuration), chosen["context"].get("namespace") or "default"


def _find_source(connection: Any, namespace: str, arguments: argparse.Namespace) -> Source:
    if arguments.claim:
        if not arguments.image:
            raise HetPipeError("--claim needs --image: any image with Python will do, such as the job's")
        return Source(arguments.claim, arguments.job, arguments.image, {})
    jobs = client.CustomObjectsApi(connection)
    job = call(jobs.get_namespaced_custom_object, GROUP, VERSION, namespace, PLURAL, arguments.job)
    spec, status = job["spec"], job.get("status") or {}
    if "output" not in spec:
        raise HetPipeError(f"the job {arguments.job} has no spec.output, so nothing of it is kept")
    if not status.get("plan"):
        raise HetPipeError(f"the job {arguments.job} has not trained yet: {status.get('message', 'it has no status')}")
    return Source(
        claim=spec["output"]["claimName"],
        folder=spec["output"].get("path") or arguments.job,
        image=arguments.image or status["image"],
        template=merge(*map(status["snapshot"].get, ("podTemplate", "serverPodTemplate"))),
        job={key: (job | job["metadata"])[key] for key in ("apiVersion", "kind", "name", "uid")},
    )


def _copy_folder(reader: Reader, source: Source, directory: Path, checkpoints: bool) -> list[str]:
    folder = posixpath.normpath(MOUNT + posixpath.normpath("/" + source.folder.lstrip("/")))
    sizes: dict[str, int] = json.loads(reader.text("list", folder))
    where = f"the folder {source.folder} on the claim {source.claim}"
    if source.job and _OWNER in sizes:
        owner = json.loads(reader.text("send", f"{folder}/{_OWNER}", "0"))
        if owner["owner"] != source.job["uid"]:
            raise HetPipeError(f"{where} was written by another job ({owner['job']}); to copy it anyway, use --claim")
    saved = any(name.startswith(f"{_CHECKPOINTS}/") for name in sizes)
    if _MODEL not in sizes and not (checkpoints and saved):
        advice = "wait for the job to succeed" + ", or copy its checkpoints with --checkpoints" * saved
        raise HetPipeError(f"{where} holds no {_MODEL}; {advice}")
    names = [name for name in sizes if is_wanted(name, checkpoints)]
    columns = TextColumn("{task.description}", markup=False), BarColumn(), DownloadColumn(), TransferSpeedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        for name in names:
            _copy_file(reader, f"{folder}/{name}", sizes[name], directory / name, bars)
    return names


def is_wanted(name: str, checkpoints: bool) -> bool:
    """The list comes from a user's image, so a name that would leave the directory is refused."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or "\\" in name or not path.parts:
        raise HetPipeError(f"the pod listed the file {name!r}, which is outside the job's folder; try another --image")
    hidden = any(part.startswith(".") for part in path.parts)
    return not hidden and name != _OWNER and (checkpoints or path.parts[0] != _CHECKPOINTS)


def _copy_file(reader: Reader, remote: str, size: int, path: Path, bars: Progress) -> None:
    """Goes on where a broken stream ended. The file gets its name once its checksum is right."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, digest, stalls = path.with_name(f".{path.name}.partial"), hashlib.sha256(), 0
    bar = bars.add_task(path.name, total=size)
    try:
        with draft.open("wb") as file:
            while (start := file.tell()) < size:
                failure = Broken(f"{remote} is shorter than it was; run the command again")
                try:
                    for block in reader.run("send", remote, str(start)):
                        digest.update(block)
                        bars.advance(bar, file.write(block))
                except Broken as error:
                    failure = error
                stalls = stalls + 1 if file.tell() == start else 0
                if stalls == _TRIES_WITHOUT_PROGRESS:
                    raise failure
        if reader.text("digest", remote).strip() != digest.hexdigest():
            raise HetPipeError(f"{remote} changed while it was copied; run the command again")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
        bars.remove_task(bar)


def _said(error: Any) -> str:
    with suppress(KeyError, TypeError, ValueError):
        return str(json.loads(error.body)["message"])
    return str(error.reason).partition(" -+-+- ")[0]  # a refused WebSocket's headers follow this


def _advice(error: Any) -> str:
    if error.status == 404:
        return "Check the name and --namespace; if the job has been deleted, use --claim"
    return "Fetching needs the right to create and exec into pods in the namespace, as in the `edit` role"
