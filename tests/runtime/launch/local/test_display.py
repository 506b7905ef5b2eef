"""What the user is told while a local job runs, and when it fails."""

from pathlib import Path

from rich.console import Console

from hetpipe.launch.local.display import Display
from hetpipe.launch.local.job import describe_failure
from hetpipe_core.formats.attempt import Outcome, Progress


def test_a_stream_has_no_total_and_each_notice_is_shown_once(capsys):
    display = Display(Console(force_terminal=False), notes=["with the plan"])
    display.show(Progress(warnings=["with the plan", "[b]early"]))
    known = {"training": True, "eval_loss": 2.5, "metrics": {"f1": 0.5}, "warnings": ["[b]early", "late", "late"]}
    for minibatches in (3, 4):
        display.show(Progress(minibatches=minibatches, loss=1.0, samples_per_second=200, **known))
    assert capsys.readouterr().out.splitlines() == [
        "warning: [b]early",
        "warning: late",
        "Evaluation: loss 2.5, f1 0.5",
        "minibatch 3  loss 1  200 samples/s",
    ]


def test_a_failure_shows_both_its_message_and_its_stack():
    stack = '  File "task.py", line 7, in __getitem__\n'
    for reason in ("Silent", "UserCode"):
        text = describe_failure(
            Outcome(process="stage-0-0", reason=reason, message="index 277", traceback=stack), Path()
        )
        assert text.count("index 277") == 1 and stack.rstrip() in text
