"""`hetpipe logs` on an output folder. The tests with a cluster are in tests/operator."""

import json

from hetpipe.cli import main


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
