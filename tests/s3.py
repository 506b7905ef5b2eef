"""A real S3 server (SeaweedFS) on loopback, behind a relay that a test can cut."""

import json
import secrets
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest

from hetpipe.checkpoint import objects
from tests.apiserver import find_tool, free_port, wait_for

KEY, SECRET, BUCKET = "test-key", "test-secret", "results"
PORTS = ("master.port", "volume.port", "filer.port", "s3.port")


class Relay:
    """Passes bytes between clients and the server. During an outage it drops every connection."""

    def __init__(self, server_port):
        self._server_port = server_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.outages = 0
        self.restore()
        threading.Thread(target=self._accept, daemon=True).start()

    def fail_after(self, uploaded_bytes, seconds=None):
        """The outage begins once clients have sent this much more, and lasts for `seconds` or until `restore`."""
        self._left, self._seconds = uploaded_bytes, seconds

    def restore(self):
        self._left, self._down = float("inf"), False

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError), socket.create_connection(("127.0.0.1", self._server_port)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._copy, args=(server, client, False), daemon=True).start()
            self._copy(client, server, True)

    def _copy(self, source, target, uploading):
        with suppress(OSError):
            while (data := source.recv(1 << 18)) and not self._fails(len(data) * uploading):
                target.sendall(data)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _fails(self, count):
        self._left -= count
        if self._left < 0 and not self._down:
            self._down = True
            self.outages += 1
            if self._seconds is not None:
                threading.Timer(self._seconds, self.restore).start()
        return self._down


def new_url():
    return f"s3://{BUCKET}/{secrets.token_hex(4)}/job"


@contextmanager
def running_s3(folder):
    """Yields the relay. Meanwhile the environment names it and the test's credentials, and no others."""
    ports = {f"{name}{kind}": free_port() for name in PORTS for kind in ("", ".grpc")}
    identity = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    command = [find_tool("weed"), "server", "-s3", "-s3.config=s3.json", "-dir=.", "-ip=127.0.0.1"]
    command += ["-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none", "-s3.port.iceberg=0"]
    command += ["-master.volumeSizeLimitMB=256", "-volume.max=32", "-volume.minFreeSpace=0"]
    command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    relay = Relay(ports["s3.port"])
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{relay.port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
        "AWS_MAX_ATTEMPTS": "1",  # so that it is HetPipe that rides out an outage
        "no_proxy": "127.0.0.1",
    }
    with (
        (folder / "weed.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        try:
            for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
                patch.delenv(name, raising=False)
            for name, value in environment.items():
                patch.setenv(name, value)
            objects._file_system.cache_clear()
            wait_for(_make_bucket, lambda: (folder / "weed.log").read_text()[-2000:], 120)
            yield relay
        finally:
            objects._file_system.cache_clear()
            relay.close()
            server.kill()


def _make_bucket():
    store = objects.ObjectPath(f"s3://{BUCKET}")._store()
    with suppress(Exception):
        with suppress(FileExistsError):
            store.mkdir(BUCKET)
        store.pipe_file(f"{BUCKET}/ready", b"x" * 4096)
        return True
