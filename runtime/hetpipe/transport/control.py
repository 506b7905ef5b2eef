"""A process's link to the coordinator in server 0. `hetpipe.protocol` describes the conversation."""

from collections.abc import Callable

from hetpipe.lifecycle import Lifecycle
from hetpipe.protocol import Exit, Fail, Finish, Finishing, Message, Printed, Stop, Train
from hetpipe.transport.link import Handler
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR


class Control:
    """Obeys the commands that all processes share, and passes the rest to `handler`."""

    def __init__(self, life: Lifecycle, mesh: Mesh, handler: Handler) -> None:
        self._life, self._handler = life, handler
        self.before_finishing: Callable[[], None] = lambda: None
        self.tell = mesh.channel("control")[COORDINATOR].send
        life.on_output = lambda text: self.tell(Printed(text=text))
        mesh.receive("control", self._obey)

    def _obey(self, command: Message) -> None:
        life = self._life
        match command:
            case Finish(reason=reason):
                self.before_finishing()
                life.on_parting = lambda: life.end(reason)
                self.tell(Finishing())
            case Exit(reason=reason):
                life.end(reason)
            case Fail(outcome=outcome):
                life.exit(outcome)
            case Train():
                life.on_sigterm = lambda: self.tell(Stop())
                self._handler(command)
            case _:
                self._handler(command)
