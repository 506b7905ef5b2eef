"""`hetpipe gpus` and `hetpipe plan`, as a user runs them."""

import json
import subprocess
import sys
import threading
from html.parser import HTMLParser
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest

from hetpipe.cli import main
from hetpipe_core.formats.plan import read_plan
from tests.core.gpus.objects import asking, node, pod
from tests.core.planner.models import chain, with_layer

HOSTILE = "[/x]<script>\x1b[2J"
PLAN = ["plan", "job.json", "--nodes", "nodes.json", "--profile", "profile.json"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    write_job(plan={"workers": 2, "stagesPerWorker": 2})
    (tmp_path / "nodes.json").write_text(
        json.dumps({"items": [node(), node(HOSTILE), node("off", unschedulable=True)]})
    )
    (tmp_path / "profile.json").write_text(with_layer(chain(), 0, name=HOSTILE).model_dump_json())


def write_job(**fields):
    spec = {"task": "absent:task", "batchSize": 4, **fields}
    with open("job.json", "w") as file:
        json.dump(
            {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "demo"}, "spec": spec},
            file,
        )


@pytest.fixture
def api(tmp_path):
    """A stand-in API server that sends one object a page, named by the kubeconfig."""
    lists = {"/api/v1/nodes": [node(), node("b")], "/api/v1/pods": [pod(containers=[asking({"nvidia.com/gpu": "1"})])]}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlparse(self.path)
            items, at = lists.get(url.path, []), int(parse_qs(url.query).get("continue", [0])[0])
            page = {"items": items[at : at + 1], "metadata": {"continue": str(at + 1) if at + 1 < len(items) else ""}}
            self.send_response(200 if items else 403)
            self.end_headers()
            self.wfile.write(json.dumps(page).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        config = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
        }
        (tmp_path / "kubeconfig").write_text(json.dumps(config))
        yield lists
        server.shutdown()


def test_gpus_lists_cards_and_reasons_with_names_as_text(capsys):
    assert main(["gpus", "--nodes", "nodes.json"]) == 0
    printed = capsys.readouterr().out
    assert "the node is cordoned" in printed and "4 GPUs free on 2 nodes." in printed
    assert r"[/x]<script>\x1b[2J" in printed and "\x1b" not in printed


def test_gpus_applies_a_jobs_products(capsys):
    write_job(devices={"products": ["*A100*"]})
    assert main(["gpus", "job.json", "--nodes", "nodes.json", "-o", "json"]) == 0
    assert [entry["free"] for entry in json.loads(capsys.readouterr().out)["gpus"]] == [0, 0, 0]


def test_gpus_reads_every_page_of_the_cluster_and_explains_a_refusal(api, capsys):
    assert main(["gpus", "-o", "json"]) == 0
    assert [(entry["node"], entry["free"]) for entry in json.loads(capsys.readouterr().out)["gpus"]] == [
        ("a", 1),
        ("b", 2),
    ]
    del api["/api/v1/pods"]
    assert main(["gpus"]) == 1
    assert "403 Forbidden" in capsys.readouterr().err


def test_without_a_kubeconfig_only_a_cpu_job_is_planned(capsys):
    assert main(["plan", "job.json", "--profile", "profile.json"]) == 1
    assert "--nodes FILE" in capsys.readouterr().err
    write_job(devices={"kind": "cpu"})
    assert main(["plan", "job.json", "--profile", "profile.json", "-o", "json"]) == 0
    assert read_plan(json.loads(capsys.readouterr().out)).stages[0].node == "local"


def test_plan_explains_itself(capsys):
    assert main(PLAN) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("2 workers on 4 GPUs, predicted at ")
    for words in ("Bottleneck", "Across nodes", "8 samples an optimizer step", "hybridDistribution", "all-reduce"):
        assert words in printed
    assert r"[/x]<script>\x1b[2J" in printed and "\x1b" not in printed


def test_plan_with_a_profile_needs_no_torch():
    program = "import sys; sys.modules['torch'] = None; from hetpipe.cli import main; sys.exit(main())"
    printed = subprocess.check_output([sys.executable, "-c", program, *PLAN, "-o", "json"])
    assert len(read_plan(json.loads(printed)).workers) == 2


def test_the_page_stands_alone_and_draws_both_passes_of_every_stage(tmp_path, capsys):
    assert main([*PLAN, "--html", "plan.html"]) == 0
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "plan.html").read_text())
    assert not [tag for tag, attributes in tags if tag == "script" or {"src", "href"} & set(attributes)]
    rows = {
        kind: {a["y"] for tag, a in tags if tag == "rect" and a["class"] == kind} for kind in ("forward", "backward")
    }
    assert rows["forward"] == rows["backward"] and len(rows["forward"]) == 4
    assert main([*PLAN, "--html", "absent/plan.html"]) == 1
    assert "--html: cannot write" in capsys.readouterr().err


def test_plan_measures_the_task_beside_the_manifest_and_keeps_its_prints_out_of_the_json(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "chatty.py").write_text(
        "import hetpipe, torch\n"
        "def task():\n"
        "    print('building')\n"
        "    return hetpipe.Task(model=torch.nn.Linear(4, 1), data=torch.ones(64, 4),\n"
        "        loss=lambda model, x: model(x).mean(),\n"
        "        optimizer=lambda named: torch.optim.SGD(dict(named).values()))\n"
    )
    write_job(task="chatty:task")
    assert main(["plan", "job.json", "--nodes", "nodes.json", "-o", "json"]) == 0
    assert read_plan(json.loads(capsys.readouterr().out)).trainable_values == 5


def test_set_overrides_the_manifest_in_every_command_that_takes_one(capsys):
    assert main([*PLAN, "--set", "plan.workers=1", "--set", "batchSize=6", "-o", "json"]) == 0
    assert [worker["batchSize"] for worker in json.loads(capsys.readouterr().out)["workers"]] == [6]
    for command in (PLAN, ["run", "job.json"], ["profile", "job.json", "--out", "new.json"]):
        assert main([*command, "--set", "batchsize=6"]) == 1
        assert "batchSize" in capsys.readouterr().err
