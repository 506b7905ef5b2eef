"""What the planner is told beside the job, the inventory and the profile."""

from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import Record


class Links(Record):
    """Measured speeds in gigabits a second. `spec.network` outranks them."""

    within_node_gbps: float | None = None
    between_nodes_gbps: float | None = None
    """For nodes that `node_gbps` does not list."""
    node_gbps: dict[str, float] = {}  # noqa: RUF012 (pydantic copies it)
    """Each node's own link, each way."""


class NoPlanError(HetPipeError):
    """The job does not fit these devices. It might fit more, or larger ones."""

    def __init__(self, message: str, finer_cuts_may_help: bool = False) -> None:
        super().__init__(message)
        self.finer_cuts_may_help = finer_cuts_may_help
        """The profile keeps blocks whole, and one that is divided into operators might give a plan."""
