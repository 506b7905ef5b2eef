"""The kubeconfig's cluster, as the commands reach it: its nodes, and a job that the user names."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import urllib3

from hetpipe_core.api.job import PLURAL, JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus import Claim, Inventory, Node, Pod, Slice, take_inventory
from hetpipe_core.kube_api import Api, ApiError, Object, path

_INSTEAD = "or pass --nodes FILE with the output of `kubectl get nodes,pods -A -o yaml`"


class NoCluster(HetPipeError):
    """No kubeconfig names a cluster."""


@dataclass(frozen=True)
class Connection:
    """A connection, and the namespace that a command works in."""

    connection: Any
    """The kubernetes package's client, which `exec` needs."""
    api: Api
    namespace: str

    def at(self, plural: str, name: str | None = None) -> str:
        return path(plural, self.namespace, name)

    def require(self, plural: str, name: str, advice: str = "check the name and --namespace") -> Object:
        found = self.api.get(self.at(plural, name))
        if found is None:
            raise HetPipeError(f'{plural} "{name}" not found in the namespace {self.namespace}; {advice}')
        return found

    def job(self, name: str) -> Object:
        advice = "check the name and --namespace; if the job has been deleted, use --claim or give its output's URL"
        return self.require(PLURAL, name, advice)

    @contextmanager
    def explaining(self, rights: str) -> Iterator[None]:
        """Turns a refusal or a failed connection into advice. `rights` says which the user must get."""
        host = self.connection.configuration.host
        try:
            yield
        except ApiError as error:
            status = f"{error.status} {next((known.phrase for known in HTTPStatus if known == error.status), '')}"
            advice = f"; get {rights}" if error.status in (401, 403) else ""
            raise HetPipeError(f"the cluster at {host} answered {status} ({_first_line(error)}){advice}") from None
        except urllib3.exceptions.HTTPError as error:
            raise HetPipeError(f"cannot reach {host} ({_first_line(error)}); check the kubeconfig") from None


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", "--namespace", help="the job's namespace (default: the kubeconfig's)")
    parser.add_argument("--context", help="the kubeconfig's context (default: the current one)")


def connect(context: str | None = None, namespace: str | None = None, instead: str = "or --context") -> Connection:
    import yaml
    from kubernetes import client, config

    configuration, files = client.Configuration(), os.environ.get("KUBECONFIG") or None
    try:
        config.load_kube_config(files, context, client_configuration=configuration, persist_config=False)
        contexts, current = config.list_kube_config_contexts(files)
    except (config.ConfigException, yaml.YAMLError, OSError, TypeError, AttributeError, ValueError) as error:
        raise NoCluster(f"there is no usable kubeconfig ({_first_line(error)}); set KUBECONFIG, {instead}") from None
    chosen = next((entry for entry in contexts if entry["name"] == context), current)
    connection = client.ApiClient(configuration)
    namespace = namespace or chosen["context"].get("namespace") or "default"
    return Connection(connection, Api(connection, agent="hetpipe"), namespace)


def cluster_inventory(spec: JobSpec | None) -> Inventory:
    cluster = connect(instead=_INSTEAD)
    unfinished = "status.phase!=Succeeded,status.phase!=Failed"
    with cluster.explaining(f"the right to list nodes, and pods in all namespaces, {_INSTEAD}"):
        try:
            nodes = [Node.of(raw) for raw in cluster.api.items(path("nodes"))]
            pods = [Pod.of(raw) for raw in cluster.api.items(path("pods"), fieldSelector=unfinished)]
            slices = [Slice.of(raw) for raw in _if_readable(cluster.api, "resourceslices")]
            claims = [Claim.of(raw) for raw in cluster.api.items(path("resourceclaims"))] if slices else []
        except (urllib3.exceptions.HTTPError, OSError, ValueError, KeyError) as error:
            where = f"the cluster at {cluster.connection.configuration.host}"
            raise HetPipeError(
                f"cannot read {where} ({_first_line(error)}); check the kubeconfig, {_INSTEAD}"
            ) from None
    return take_inventory(nodes, pods, spec, slices=slices, claims=claims)


def _if_readable(api: Api, plural: str) -> list[Object]:
    """Clusters before 1.34 have no DRA, and on others a user may have only the rights that a device plugin needs."""
    try:
        return list(api.items(path(plural)))
    except ApiError as error:
        if error.status not in (403, 404):
            raise
        return []


def _first_line(error: object) -> str:
    return str(error).strip().partition("\n")[0][:300]
