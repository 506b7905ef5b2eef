"""The kubelet's HTTPS side, on loopback: logs, and `exec` as a local process with a folder in place of the volume."""

import asyncio
import json
import ssl
import sys
import threading

from aiohttp import web

from hetpipe.cli.volume_reader import MOUNT
from tests.apiserver import free_port


class Streams:
    def __init__(self, server, volume):
        self.server, self.volume, self.port = server, volume, free_port()
        self.log = ""
        self.cut_after = None
        """Each exec is dropped after this many bytes."""
        self._loop = asyncio.new_event_loop()
        application = web.Application()
        application.router.add_get("/containerLogs/{rest:.*}", self._logs)
        application.router.add_route("*", "/exec/{rest:.*}", self._exec)
        self._runner = web.AppRunner(application, max_line_size=2**16)
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(server.certificate, server.folder / "server.key")
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=tls).start())
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def serve(self, site, short):
        addresses = [{"type": "InternalIP", "address": "127.0.0.1"}]
        status = {"addresses": addresses, "daemonEndpoints": {"kubeletEndpoint": {"Port": self.port}}}
        self.server.request("PATCH", f"/api/v1/nodes/{site.node(short)}/status", {"status": status})

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _logs(self, request):
        return web.Response(text=self.log if request.query.get("previous") == "true" else "it waits to be deleted\n")

    async def _exec(self, request):
        socket = web.WebSocketResponse(protocols=["v4.channel.k8s.io"], compress=False)
        await socket.prepare(request)
        words = [word.replace(MOUNT, str(self.volume), 1) for word in request.query.getall("command")[1:]]
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(sys.executable, *words, stdout=pipe, stderr=pipe)
        output, errors = await process.communicate()
        cut = self.cut_after is not None and len(output) > self.cut_after
        for start in range(0, self.cut_after if cut else len(output), 2**15):
            await socket.send_bytes(b"\x01" + output[start : start + 2**15])
        if not cut:
            await socket.send_bytes(b"\x02" + errors)
            await socket.send_bytes(
                b"\x03" + json.dumps({"status": "Failure" if process.returncode else "Success"}).encode()
            )
        await socket.close()
        return socket
