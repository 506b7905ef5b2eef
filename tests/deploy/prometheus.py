"""A real Prometheus on loopback."""

import json
import subprocess
from contextlib import contextmanager

import urllib3

from tests.apiserver import find_tool, free_port, wait_for


@contextmanager
def running(command, log, **options):
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


class Prometheus:
    def __init__(self, address):
        self.url = f"http://{address}"

    def ask(self, path, **fields):
        answer = urllib3.request("GET", f"{self.url}/api/v1/{path}", fields=fields, timeout=30).json()
        assert answer["status"] == "success", (fields, answer)
        return answer["data"]

    def query(self, expression):
        return self.ask("query", query=expression)["result"]

    def is_ready(self):
        try:
            return urllib3.request("GET", f"{self.url}/-/ready", retries=False).status == 200
        except urllib3.exceptions.HTTPError:
            return False


@contextmanager
def running_prometheus(folder, scrape_configs):
    config, address = folder / "prometheus.json", f"127.0.0.1:{free_port()}"
    config.write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": scrape_configs}))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'data'}", f"--web.listen-address={address}"]
    with running([find_tool("prometheus"), *flags], folder / "prometheus.log"):
        prometheus = Prometheus(address)
        wait_for(prometheus.is_ready, f"Prometheus; see {folder}")
        yield prometheus
