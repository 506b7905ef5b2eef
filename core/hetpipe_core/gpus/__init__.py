"""Which GPUs a job may use, read from a cluster's nodes and pods.

Read `objects` (the fields that matter), `labels` and `dra` (what they say about cards), `scheduling`, then
`inventory`. `node_list` and `machine` are the other two sources, and `specifications` is the table of known
cards.
"""

from hetpipe_core.gpus.dra import Claim, Slice
from hetpipe_core.gpus.inventory import Finding, Gpus, Host, Inventory, take_inventory
from hetpipe_core.gpus.machine import LOCAL_NODE, local_inventory
from hetpipe_core.gpus.node_list import read_inventory
from hetpipe_core.gpus.objects import Node, Pod
from hetpipe_core.gpus.products import override_image
from hetpipe_core.gpus.scheduling import GPU_TOLERATION, selects

__all__ = [
    "GPU_TOLERATION",
    "LOCAL_NODE",
    "Claim",
    "Finding",
    "Gpus",
    "Host",
    "Inventory",
    "Node",
    "Pod",
    "Slice",
    "local_inventory",
    "override_image",
    "read_inventory",
    "selects",
    "take_inventory",
]
