"""Finds the cluster, and the account under which the operator acts."""

from kubernetes import client, config

from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import Api, ApiError, Object, path


def connect() -> client.ApiClient:
    """By the kubeconfig if there is one, and else as the pod's ServiceAccount."""
    configuration = client.Configuration()
    try:
        try:
            config.load_kube_config(client_configuration=configuration)
        except config.ConfigException:
            config.load_incluster_config(client_configuration=configuration)
    except config.ConfigException as error:
        raise HetPipeError(f"found no cluster ({error}); run in a pod, or set KUBECONFIG") from None
    configuration.connection_pool_maxsize = 32
    return client.ApiClient(configuration)


def own_account(api: Api) -> list[Object]:
    """An owner reference to the caller's ServiceAccount, if it is one, so that what it keeps goes when it does."""
    try:
        user = api.create(path("selfsubjectreviews"), {})["status"]["userInfo"]
    except ApiError as error:
        if not error.refusal:
            raise
        return []
    if not user["username"].startswith("system:serviceaccount:"):
        return []
    return [{"apiVersion": "v1", "kind": "ServiceAccount", "name": user["username"].split(":")[3], "uid": user["uid"]}]
