"""Runs the operator, kills it right after each write that it has not made before, and starts it again.

Each life is a fork, which spares the imports. The file that the argument names lists the writes.
"""

import os
import signal
import sys
import threading
from pathlib import Path

from hetpipe_core.kube_api import Api
from hetpipe_operator.__main__ import main

writes, send, one_at_a_time = Path(sys.argv[1]), Api._send, threading.Lock()


def send_and_die(self, method, at, query=None, body=None, **options):
    if method == "GET" or "dryRun" in (query or {}) or any(kind in at for kind in ("leases", "events", "reviews")):
        return send(self, method, at, query, body, **options)
    with one_at_a_time:
        reply = send(self, method, at, query, body, **options)
        status = body.get("status", {})
        step = [status.get("phase"), *map(status.get("attempt", {}).get, ("number", "step", "state"))] if status else ""
        if roster := status.get("attempt", {}).get("roster"):
            step += [roster["revision"], *(len(roster[key]) for key in ("unlaunched", "joining", "leaving"))]
        write = f"{method} {at} {body.get('metadata', {}).get('name')} {step}\n"
        if write not in writes.read_text():
            with writes.open("a") as file:
                file.write(write)
            os.kill(os.getpid(), signal.SIGKILL)
        return reply


Api._send = send_and_die
writes.touch()
signal.pthread_sigmask(signal.SIG_BLOCK, awaited := {signal.SIGTERM, signal.SIGCHLD})
while child := os.fork():
    told_to_stop = signal.sigwait(awaited) == signal.SIGTERM
    os.kill(child, signal.SIGKILL)
    if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != -signal.SIGKILL or told_to_stop:
        sys.exit()
os._exit(main())
