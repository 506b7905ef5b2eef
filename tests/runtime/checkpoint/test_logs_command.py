"""`hetpipe logs` on an output folder. The tests with a cluster are in tests/operator."""

import json
from types import SimpleNamespace

from hetpipe.cli import logs, main


def test_a_local_runs_folder(tmp_path, capsys):
    (tmp_path / "run/logs").mkdir(parents=True)
    assert main(["logs", str(tmp_path / "run")]) == 1
    assert "there are no logs" in capsys.readouterr().err
    (tmp_path / "run/logs/server-0.log").write_bytes(b"one\ntwo \xff\nthree")
    rows = [{"samples": 8, "loss": 1}, {"samples": 1600, "event": "checkpoint", "message": "Saved"}]
    (tmp_path / "run/history.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    assert main(["logs", str(tmp_path / "run"), "--tail=2"]) == 0
    lines = ["At 1,600 samples: checkpoint. Saved", "server-0  | two \ufffd", "server-0  | three"]
    assert capsys.readouterr().out.splitlines() == lines


def test_following_a_folder_prints_whole_lines_until_the_run_ends(tmp_path, capsys, monkeypatch):
    (tmp_path / "logs").mkdir()
    (tmp_path / "summary.json").write_text("{}")  # of the run that this one continues
    additions = [
        ("logs/stage-0-0.log", "one\ntw"),
        ("history.jsonl", '{"samples": 8, "event": "resumed"}\n'),
        ("logs/stage-0-0.log", "o\n"),
        ("history.jsonl", '{"samples": 9, "event": "failed"}\n'),
        ("logs/stage-0-0.log", "last"),
    ]

    def add(*_):
        name, text = additions.pop(0)
        with (tmp_path / name).open("a") as file:
            file.write(text)

    add(), add()
    monkeypatch.setattr(logs, "time", SimpleNamespace(sleep=add))
    assert main(["logs", str(tmp_path), "-f"]) == 0
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()] == [
        "resumed.",
        "one",
        "two",
        "failed.",
        "last",
    ]
