"""Nodes as network namespaces on one bridge, with no route out. It needs root."""

import ctypes
import json
import secrets
import subprocess
from contextlib import contextmanager

CLONE_NEWNET = 0x40000000


def ip(*words):
    subprocess.run(["ip", *words], check=True)


class Network:
    def __init__(self, nodes):
        self._prefix = f"hetpipe-bench-{secrets.token_hex(4)}"
        self.nodes = nodes

    def namespace(self, node):
        return f"{self._prefix}-{node}"

    def address(self, node):
        return f"10.99.0.{self.nodes.index(node) + 1}"

    def shape(self, bits_per_second):
        """Limit each node's link, each way. The bucket holds 2 ms, or a few packets, and the queue 50 ms."""
        burst = max(8192, round(bits_per_second / 8 * 0.002))
        limit = ["root", "tbf", "rate", str(round(bits_per_second)), "burst", str(burst), "latency", "50ms"]
        for node in self.nodes:
            for namespace, device in ((self.namespace(node), "eth0"), (self.namespace("switch"), f"to-{node}")):
                subprocess.run(["tc", "-n", namespace, "qdisc", "replace", "dev", device, *limit], check=True)

    def sent_bytes(self):
        """From all nodes together."""
        shown = subprocess.check_output(["ip", "-n", self.namespace("switch"), "-json", "-statistics", "link"])
        return sum(link["stats64"]["rx"]["bytes"] for link in json.loads(shown) if link["ifname"].startswith("to-"))

    @contextmanager
    def built(self):
        switch, made = self.namespace("switch"), []
        try:
            for name in ("switch", *self.nodes):
                ip("netns", "add", self.namespace(name))
                made.append(self.namespace(name))
            ip("-n", switch, "link", "add", "lan", "up", "type", "bridge")
            for node in self.nodes:
                own = self.namespace(node)
                ip("-n", switch, "link", "add", f"to-{node}", "type", "veth", "peer", "name", "eth0", "netns", own)
                ip("-n", switch, "link", "set", f"to-{node}", "master", "lan", "up")
                ip("-n", own, "addr", "add", f"{self.address(node)}/24", "dev", "eth0")
                ip("-n", own, "link", "set", "eth0", "up")
                ip("-n", own, "link", "set", "lo", "up")
            yield self
        finally:
            for namespace in made:
                ip("netns", "del", namespace)


def enter(namespace):
    """Move this thread, and those that it starts, to a node."""
    with open(f"/run/netns/{namespace}") as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter {namespace}")
