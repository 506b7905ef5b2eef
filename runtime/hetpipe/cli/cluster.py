"""Asks the current kubeconfig's cluster for its nodes and pods."""

import json
import os
from collections.abc import Callable, Iterator
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus import Inventory, Node, Pod, take_inventory

PAGE = 500
TIMEOUT_SECONDS = (5, 60)
"""To connect, and to wait for an answer."""
_INSTEAD = "or pass --nodes FILE with the output of `kubectl get nodes,pods -A -o yaml`"


class NoCluster(HetPipeError):
    """No kubeconfig names a cluster."""


def cluster_inventory(spec: JobSpec | None) -> Inventory:
    import urllib3
    import yaml
    from kubernetes import client, config

    configuration = client.Configuration()
    try:
        config.load_kube_config(
            os.environ.get("KUBECONFIG") or None, client_configuration=configuration, persist_config=False
        )
    except (config.ConfigException, yaml.YAMLError, OSError, TypeError, AttributeError, ValueError) as error:
        raise NoCluster(f"there is no usable kubeconfig ({_first_line(error)}); set KUBECONFIG, {_INSTEAD}") from None
    configuration.retries = False
    api = client.CoreV1Api(client.ApiClient(configuration))
    try:
        nodes = [Node.of(raw) for raw in _pages(api.list_node)]
        unfinished = "status.phase!=Succeeded,status.phase!=Failed"
        pods = [Pod.of(raw) for raw in _pages(api.list_pod_for_all_namespaces, field_selector=unfinished)]
    except client.ApiException as error:
        raise HetPipeError(
            f"the cluster at {configuration.host} answered {error.status} {_first_line(error.reason)}; "
            f"get the right to list nodes, and pods in all namespaces, {_INSTEAD}"
        ) from None
    except (urllib3.exceptions.HTTPError, OSError, ValueError, KeyError) as error:
        raise HetPipeError(
            f"cannot read the cluster at {configuration.host} ({_first_line(error)}); check the kubeconfig, {_INSTEAD}"
        ) from None
    return take_inventory(nodes, pods, spec)


def _pages(list_objects: Callable[..., Any], **selectors: str) -> Iterator[dict[str, Any]]:
    from kubernetes import client

    token = None
    while True:
        response = list_objects(
            limit=PAGE, _continue=token, _preload_content=False, _request_timeout=TIMEOUT_SECONDS, **selectors
        )
        if response.status != 200:
            raise client.ApiException(status=response.status, reason=response.reason)
        page = json.loads(response.data)
        yield from page["items"] or ()
        if not (token := page["metadata"].get("continue")):
            return


def _first_line(error: object) -> str:
    return str(error).strip().partition("\n")[0][:200]
