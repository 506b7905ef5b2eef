"""A link pod's command: `python -m hetpipe.pods.link FILE NAME`. It times TCP streams to itself and to a peer."""

import http.client
import threading
import time
from contextlib import closing
from urllib.parse import parse_qs, urlsplit

from hetpipe.launch.pod.serving import begin, own_address, serve
from hetpipe_core.formats.probing import LINK_PATH, TOKEN_HEADER, LinkReport, Probing
from hetpipe_core.http_server import Request
from hetpipe_core.record import Record

_BLOCK = 2**18
_LONG_ENOUGH_SECONDS = 0.4
"""For TCP's slow start to matter little."""
_MOST_BLOCKS = 4096
_TIMEOUT_SECONDS = 10


class LinkMeter:
    """Measures the link to each peer that the operator names, once."""

    def __init__(self, probing: Probing) -> None:
        self._probing = probing
        self._reports: dict[str, LinkReport | None] = {}
        self._lock = threading.Lock()

    def report(self, request: Request) -> LinkReport | None:
        """The first request for a peer starts the measurement."""
        peer = parse_qs(urlsplit(request.path).query).get("peer", [""])[0]
        with self._lock:
            if peer not in self._reports:
                self._reports[peer] = None
                threading.Thread(target=self._measure, args=(peer,), daemon=True).start()
            return self._reports[peer]

    def _measure(self, peer: str) -> None:
        try:
            to_peer = self._gbps(peer) if peer else None
        except (OSError, http.client.HTTPException) as error:
            print(f"Cannot reach {peer}: {error}", flush=True)
            to_peer = None
        self._reports[peer] = report = LinkReport(within_gbps=self._gbps(own_address()), to_peer_gbps=to_peer)
        beyond = f", and {to_peer:.2f} to {peer}" if to_peer else ""
        print(f"Measured {report.within_gbps:.2f} Gbit/s within this node{beyond}", flush=True)

    def _gbps(self, address: str) -> float:
        blocks = 1
        while (seconds := self._send(address, blocks)) < _LONG_ENOUGH_SECONDS and blocks < _MOST_BLOCKS:
            blocks *= 4
        return blocks * _BLOCK * 8 / seconds / 1e9

    def _send(self, address: str, blocks: int) -> float:
        headers = {TOKEN_HEADER: self._probing.token, "Content-Length": str(blocks * _BLOCK)}
        with closing(http.client.HTTPConnection(address, self._probing.http_port, timeout=_TIMEOUT_SECONDS)) as link:
            began = time.perf_counter()
            link.request("POST", LINK_PATH, [bytes(_BLOCK)] * blocks, headers)
            if (status := link.getresponse().status) != 200:
                raise http.client.HTTPException(f"it answered {status}")
            return time.perf_counter() - began


def _swallow(request: Request) -> Record:
    left, buffer = int(request.headers["Content-Length"]), memoryview(bytearray(_BLOCK))
    while left and (count := request.rfile.readinto(buffer[:left])):
        left -= count
    return Record()


def main(file: str, name: str) -> None:
    probing = begin(file, name)
    serve(probing, {("GET", LINK_PATH): LinkMeter(probing).report, ("POST", LINK_PATH): _swallow})
