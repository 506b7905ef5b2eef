"""What the loss prints, writes or collects happens once a minibatch, or the user is told."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path

import pytest

from hetpipe.splitting import Unsplittable, check_split
from hetpipe.splitting.cut.splitter import Splitter
from tests.models import classifier, classify, opaque
from tests.runtime.splitting.pipelines import DIVISIONS, batch_of, open_stages, run, spec_of, task_from

LOG = logging.Logger("loss")


def writing(folder):
    kept_open = Path(folder, "open.txt").open("a", buffering=1)  # noqa: SIM115

    def loss(model, batch):
        mean = classify(model, batch)
        with Path(folder, "losses.txt").open("a") as file:
            print(mean.item(), file=file)
        print("loss", mean.item())
        kept_open.write(f"{mean.item()}\n")
        LOG.warning("loss %s", mean.item())
        return mean

    return classifier(opaque.Stack(), loss=loss)


@pytest.mark.parametrize("division", DIVISIONS)
def test_output_after_the_model_is_written_once_or_named(division, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(LOG, "handlers", [log := BufferingHandler(100)])
    task = task_from(writing, folder=str(tmp_path))
    splitter = Splitter(task, 0, division)
    check_split(splitter, spec_of(writing))
    stages = open_stages(writing, [2, 4], division, args={"folder": str(tmp_path)})
    losses = [run(stages, "train", batch_of(task, [step, 9]))["mean"].item() for step in range(3)]
    written = [[float(line) for line in path.read_text().split()] for path in tmp_path.iterdir()]
    printed = capsys.readouterr().out.splitlines()
    if division == "blocks":
        assert (written, len(printed), len(log.buffer), splitter.notices) == ([losses] * 2, 3, 3, [])
    else:
        assert (written, printed, log.buffer) == ([[]], [], [])
        assert len(splitter.notices) == 4
        assert all("Task.log" in notice and f"{__file__}:" in notice for notice in splitter.notices)


def test_output_before_the_last_cut_gets_a_notice(capsys):
    def loss(model, batch):
        print("next batch")  # here
        return classify(model, batch)

    (notice,) = Splitter(classifier(opaque.Stack(), loss=loss), 0, "blocks").notices
    assert "every later stage repeats" in notice and "Task.log" in notice and notice.endswith("# here")
    assert capsys.readouterr().out == ""


def test_a_list_of_losses_grows_on_the_last_stage_alone():
    losses = []

    def loss(model, batch):
        mean = classify(model, batch)
        losses.append(mean.item())  # here
        return mean

    task = classifier(opaque.Stack(), loss=loss)
    (notice,) = Splitter(task, 0, "blocks").notices
    assert notice.startswith("only the last stage adds to losses") and notice.endswith("# here")
    with pytest.raises(Unsplittable, match=r"changes losses in Python\n.*Task\.log"):
        check_split(Splitter(task, 0, "operators"), spec_of(writing))
    assert losses == []
