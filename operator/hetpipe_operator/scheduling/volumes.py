"""Checks that a job's claims exist, and finds the nodes that can mount them."""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.gpus import Node, selects
from hetpipe_core.kube_api import Api, Object, path
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings

_SELECTED_NODE = "volume.kubernetes.io/selected-node"
_STATIC = "kubernetes.io/no-provisioner"


def usable_nodes(
    job: JobView, spec: JobSpec, nodes: list[Node], api: Api, cluster: Cluster, settings: Settings
) -> tuple[list[Node], set[str] | None]:
    """The nodes that can mount the template's claims, and those among them where server 0 can run, if not all."""

    def mounting(name: str, field: str, among: list[Node], is_output: bool = False) -> list[Node]:
        claim = api.get(job.at("persistentvolumeclaims", name))
        if claim is None or "deletionTimestamp" in claim["metadata"]:
            message = f"{field} names the claim {name}, which does not exist; create it"
            raise Wait("ClaimMissing", message, settings.retry_seconds)
        in_use = cluster.mounting(job.owner.namespace, name) if is_output else set()
        live = {node for node in in_use if not cluster.is_lost(node)}
        return _able_to_mount(claim, _terms(claim, api, settings.retry_seconds), among, live, settings)

    for name in _claims(spec.pod_template):
        nodes = mounting(name, "spec.podTemplate", nodes)
    for_server = nodes
    for name in _claims(spec.server_pod_template):
        for_server = mounting(name, "spec.serverPodTemplate", for_server)
    if spec.output and spec.output.claim_name and job.status.phase != "Running":  # then server 0 has its place
        for_server = mounting(spec.output.claim_name, "spec.output.claimName", for_server, is_output=True)
    return nodes, None if len(for_server) == len(nodes) else {node.name for node in for_server}


def _claims(template: Object | None) -> list[str]:
    sources = (
        volume.get("persistentVolumeClaim") for volume in ((template or {}).get("spec") or {}).get("volumes") or ()
    )
    return [source["claimName"] for source in sources if source]


def _able_to_mount(
    claim: Object, terms: list[Object] | None, nodes: list[Node], in_use: set[str], settings: Settings
) -> list[Node]:
    """`in_use` are the nodes that have the claim mounted already."""
    name, modes = claim["metadata"]["name"], claim["spec"].get("accessModes") or ()
    allowed = [node for node in nodes if terms is None or selects(terms, node)]
    if "ReadWriteMany" in modes:
        in_use = set()
    if in_use and "ReadWriteOncePod" in modes:
        raise Wait(
            "ClaimInUse", f"The claim {name} is ReadWriteOncePod, and another pod has it", settings.retry_seconds
        )
    allowed = [node for node in allowed if node.name in in_use] or allowed
    if terms is not None and not any(node.ready and not node.cordoned for node in allowed):
        names = ", ".join(sorted(node.name for node in allowed)[:5]) or "none is left"
        message = f"No node that can mount the claim {name} is ready and schedulable ({names}). The job waits for one"
        raise Wait("VolumeNodeLost", message, settings.patience_seconds)
    return allowed


def _terms(claim: Object, api: Api, retry_seconds: float) -> list[Object] | None:
    """Node selector terms for where the claim's volume is or could be. None is anywhere."""
    name, spec = claim["metadata"]["name"], claim["spec"]
    if spec.get("volumeName"):
        if volume := api.get(path("persistentvolumes", None, spec["volumeName"])):
            return _volume_terms(volume)
        raise Wait("ClaimUnbound", f"The volume of the claim {name} does not exist", retry_seconds)
    kind = spec.get("storageClassName") and api.get(path("storageclasses", None, spec["storageClassName"]))
    if not kind or kind.get("volumeBindingMode") != "WaitForFirstConsumer":
        message = f"The claim {name} has no volume yet; see `kubectl describe pvc {name}`"
        raise Wait("ClaimUnbound", message, retry_seconds)
    if node := (claim["metadata"].get("annotations") or {}).get(_SELECTED_NODE):
        return [{"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}]
    if kind["provisioner"] == _STATIC:
        return _static_terms(claim, api, retry_seconds)
    topologies = [topology.get("matchLabelExpressions") or () for topology in kind.get("allowedTopologies") or ()]
    return [{"matchExpressions": [rule | {"operator": "In"} for rule in rules]} for rules in topologies] or None


def _static_terms(claim: Object, api: Api, retry_seconds: float) -> list[Object] | None:
    ours = {key: claim["metadata"][key] for key in ("namespace", "name")}
    found = [
        _volume_terms(volume)
        for volume in api.items(path("persistentvolumes"))
        if volume["spec"].get("storageClassName") == claim["spec"]["storageClassName"]
        and ours.items() <= volume["spec"].get("claimRef", ours).items()
    ]
    if not found:
        message = f"No volume of the class {claim['spec']['storageClassName']} is free for the claim {ours['name']}"
        raise Wait("ClaimUnbound", message, retry_seconds)
    return None if None in found else [term for terms in found for term in terms or ()]


def _volume_terms(volume: Object) -> list[Object] | None:
    terms: list[Object] | None = ((volume["spec"].get("nodeAffinity") or {}).get("required") or {}).get(
        "nodeSelectorTerms"
    )
    return terms
