"""Opens NCCL communicators between two stages, after checking that their cards can share one."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
import torch.distributed

from hetpipe.transport.link import RECEIVER, SENDER
from hetpipe_core.errors import HetPipeError

dist: Any = torch.distributed


def describe_card(device: torch.device) -> dict[str, str]:
    maker = "AMD" if torch.version.hip else "NVIDIA"
    return {"maker": maker, "uuid": str(torch.cuda.get_device_properties(device).uuid)}


def check_cards(cards: Mapping[str, Mapping[str, str]]) -> None:
    """`cards` describes those of two stages, by the stage's name."""
    (first, one), (second, other) = cards.items()
    if one["maker"] != other["maker"]:
        cause = f"{first} has a card by {one['maker']} and {second} one by {other['maker']}"
    elif one["uuid"] == other["uuid"]:
        cause = f"{first} and {second} share one card"
    else:
        return
    raise HetPipeError(f"spec.network.backend is nccl, but {cause}; set it to gloo")


def open_group(store: Any, rank: int, timeout_seconds: int) -> Any:
    """A transfer starts only when both ends are ready for it, so one that outlasts the timeout has hung.

    Heartbeats would go on in that case. torch's own watchdog ends the process instead.
    """
    options = dist.ProcessGroupNCCL.Options()
    options._timeout = timedelta(seconds=max(timeout_seconds, 60))  # connecting alone takes some seconds
    group = dist.ProcessGroupNCCL(store, rank, 2, options)
    greeting = [torch.zeros(1, device="cuda")]  # NCCL connects on first use; here that happens in the agreed order
    (group.send(greeting, RECEIVER, 0) if rank == SENDER else group.recv(greeting, SENDER, 0)).wait()
    torch.cuda.synchronize()
    return group
