"""`hetpipe report`, and its page as a real browser reads it."""

import json
import random
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hetpipe.cli import main
from hetpipe.reporting.charts import BOTTOM, MOST_POINTS, TOP, Series, chart, condense
from tests.runtime.reporting.histories import V1, add_all, evaluation, event, open_history, wave

MARKUP = '</title><b id="injected">&amp;'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.text = html, [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data} "


def report(tmp_path, *folders):
    assert main(["report", *map(str, folders), "--out", str(tmp_path / "page.html")]) == 0
    return Page((tmp_path / "page.html").read_text())


def write_run(out, last_loss=1.25, **fields):
    rows = [event(0, "started"), wave(4, 3.0), wave(8, last_loss), evaluation(8, 1.75, accuracy=0.5)]
    add_all(open_history(out, **fields), [*rows, event(8, "finished")])
    return out


def test_runs_are_compared_by_their_curves_and_by_the_settings_that_differ(tmp_path):
    first, second = write_run(tmp_path / "a/run"), write_run(tmp_path / "b/run", 2.125, args={"lr": 0.01})
    page = report(tmp_path, first, second, f"{first}/")
    assert "a/run args.lr=0.5 finished 8 " in page.text and "b/run args.lr=0.01 finished 8 " in page.text
    assert "a/run: 1.25 at 8 samples\nb/run: 2.125 at 8 samples" in page.text
    assert {"Training loss", "Evaluation loss", "accuracy"} <= {tag.get("aria-label") for _, tag in page.tags}
    assert "waiting for data: 25.0%" in {tag.get("title") for _, tag in page.tags}
    assert page.text.count("predicted at") == 2
    assert not [tag for name, tag in page.tags if name == "script" or {"src", "href"} & tag.keys()]


def test_a_running_job_with_damaged_lines_is_drawn_without_torch(tmp_path):
    add_all(open_history(tmp_path), [event(0, "started"), wave(4, 3.0)])
    with (tmp_path / "history.jsonl").open("a") as file:
        file.write('[1]\n\0\0\n{"samples":8,"seconds":1,"loss":"x","metrics":3,"time":[]}\n{"samples": 12, "se')
    code = "import sys; sys.modules.update(torch=None, fsspec=None); from hetpipe.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", code, "report", "."], cwd=tmp_path, check=True)
    text = Page((tmp_path / "report.html").read_text()).text
    assert "running, or cut off 8 " in text and "passed over: 2." in text


def test_a_folder_of_release_1_is_drawn_from_its_summary(tmp_path):
    evaluations = [{"samples": s, "seconds": s / 8, "evalLoss": 4 - s / 8, "metrics": {}} for s in (0, 16)]
    summary = {"samples": 16, "seconds": 2.0, "loss": 1.5, "samplesPerSecond": 8.0, "evaluations": evaluations}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    shutil.copy(V1 / "plan.json", tmp_path)
    text = report(tmp_path, tmp_path).text
    assert "4 at 0 samples" in text and "2 at 16 samples" in text and "predicted at" in text


def test_a_long_history_makes_a_small_page_that_still_shows_a_spike(tmp_path):
    noise = random.Random(0)
    rows = (wave(4 * index, 900.0 if index == 12_345 else noise.random()) for index in range(50_000))
    (tmp_path / "history.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    page = report(tmp_path, tmp_path)
    assert len(page.html) < 100_000 and " 800 " in page.text


def test_a_folder_that_no_job_wrote_is_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path / "absent"), "--out", str(tmp_path / "page.html")]) == 1
    assert "absent is not a job's output folder" in capsys.readouterr().err
    assert not (tmp_path / "page.html").exists()


@given(st.lists(st.floats(-1e199, 1e199), min_size=1, max_size=400), st.booleans(), st.booleans())
def test_any_values_are_drawn_inside_the_chart(values, logarithmic, from_zero):
    points = condense(range(len(values)), values)
    assert len(points) <= MOST_POINTS
    assert (min(point.low for point in points), max(point.high for point in points)) == (min(values), max(values))
    page = Page(chart("loss", [Series(0, "run", points)], len(values), "samples", logarithmic, from_zero))
    heights = [float(pair.split(",")[1]) for _, tag in page.tags for pair in tag.get("points", "").split()]
    assert heights and all(TOP <= height <= BOTTOM for height in heights)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_in_a_browser_names_stay_text_and_the_switches_work(tmp_path):
    odd = tmp_path / '<b id="injected">'
    rows = [wave(4, 1.0), evaluation(4, 1.0, **{MARKUP: 1.0}), event(4, MARKUP, MARKUP)]
    add_all(open_history(odd, args={MARKUP: MARKUP}), rows)
    html = report(tmp_path, odd, write_run(tmp_path / "plain")).html
    probe = """<script>
      const shown = selector => [...document.querySelectorAll(selector)].filter(e => e.checkVisibility()).length;
      const click = id => document.getElementById(id).click();
      const drawn = run => getComputedStyle(document.querySelector(`svg .run-${run}`)).display != "none";
      const seen = [shown("#injected"), shown(".view"), shown(".by-samples.linear")];
      ["by-time", "logarithmic", "show-0"].forEach(click);
      document.title = JSON.stringify([...seen, shown(".view"), shown(".by-time.logarithmic"), drawn(0), drawn(1)]);
    </script>"""
    # The page forbids scripts, so the probe runs in a copy without that rule.
    (tmp_path / "probed.html").write_text(re.sub("<meta http-equiv[^>]*>", "", html) + probe)
    flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'browser'}", "--dump-dom"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    command = ["chromium", *flags, *offline, (tmp_path / "probed.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout
    assert "<title>[0,4,4,4,4,false,true]</title>" in dom
    assert "injected" not in {tag.get("id") for _, tag in Page(dom).tags} and MARKUP in Page(dom).text
