"""A server's part in an attempt: it holds a new shard in each generation."""

from hetpipe.protocol import Entered, Generation, Message
from hetpipe.server.shard import Shard
from hetpipe.transport.control import reporting_losses
from hetpipe.transport.link import Handler
from hetpipe.transport.mesh import Links, Mesh
from hetpipe.transport.wiring import exchange_patience, exchange_wires
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.wsp.routes import chunks


class Server:
    """It keeps nothing from one generation to the next, so losing one loses no more than its unmerged pushes."""

    def __init__(self, attempt: Attempt, name: str, mesh: Mesh, tell: Handler) -> None:
        self._attempt, self._name, self._mesh, self._tell = attempt, name, mesh, tell
        self._links: Links | None = None

    def obey(self, command: Message) -> None:
        assert isinstance(command, Generation)
        if self._links is not None:
            self._links.close()
        attempt, number, routes = self._attempt, command.number, chunks(command.plan)
        on_loss = reporting_losses(attempt, self._tell, number)
        self._links = links = self._mesh.open(exchange_wires(routes), on_loss, number, exchange_patience(attempt))
        peers = links.channel("exchange")
        shard = Shard(routes, self._name, command.plan.sync, peers, lambda: self._tell(Entered(generation=number)))
        links.receive("exchange", shard.handle)
