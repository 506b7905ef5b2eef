"""Reading profiles, and filling their gaps."""

import json

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import Layer
from hetpipe_core.gpus.specifications import look_up
from hetpipe_core.planner import load_profile, make_plan
from hetpipe_core.planner.inputs.cards import GPU_TIME_FACTOR, CardCatalogue
from hetpipe_core.planner.inputs.sizes import Sizes
from tests.core.planner.models import chain, with_layer

T4, V100 = "Tesla-T4", "Tesla-V100-SXM2-16GB"


def cards(profile, products, **fields):
    catalogue = CardCatalogue(job(1, **fields), profile, Sizes(profile), products, 0)
    return [catalogue.card(product, None) for product in products], catalogue.notes()


def test_every_published_profile_loads(shared):
    layers = {path.stem: len(load_profile(path).layers) for path in (shared / "profiles" / "layers").glob("*.json")}
    assert len(layers) == 8 and layers["densenet121"] == 429


@pytest.mark.parametrize("version", [1, 1.0, "1"])
def test_a_profile_reads_back_however_its_version_is_spelled(tmp_path, version):
    (tmp_path / "profile.json").write_text(json.dumps(chain().to_json() | {"format_version": version}))
    assert load_profile(tmp_path / "profile.json") == chain()


def test_a_skip_connection_crosses_every_cut_that_it_spans():
    graph = {"a": [], "b": ["a"], "side": ["a"], "c": ["b"], "sum": ["c", "a"]}
    layers = [
        Layer(name=name, inputs=inputs, parameter_bytes=0, output_bytes=10**index)
        for index, (name, inputs) in enumerate(graph.items())
    ]
    profile = chain(layers=5).model_copy(update={"layers": layers})
    assert Sizes(profile).crossing.tolist() == [0, 1, 11, 11, 1001, 0]
    assert Sizes(with_layer(profile, 1, cut_bytes=7, tied_bytes=100)).sent(2, batch=3) == 121


def test_an_unmeasured_card_is_scaled_by_specifications_and_said_to_be():
    (measured, scaled), notes = cards(chain(speeds={"V100-16": 1}), [V100, T4])
    assert measured.speed(1) == pytest.approx(1 / 0.24 / GPU_TIME_FACTOR)
    assert scaled.speed(1) / measured.speed(1) == pytest.approx(look_up(T4).speed() / look_up(V100).speed())
    assert [note.partition(":")[0] for note in notes if "not measured" in note] == [T4]


def test_a_card_without_labels_is_usable():
    plan = make_plan(job(4), cluster([(None, None, 2)]), chain())
    assert len(plan.stages) == 2 and plan.stages[0].product is None
    assert sum("estimate" in note for note in plan.explanation.notes) == 2


def test_times_between_and_beyond_measured_batch_sizes():
    profile = chain(layers=1).model_copy(update={"seconds": {T4: {4: [(6, 0)], 8: [(10, 0)]}}})
    (card,), _ = cards(profile, [T4])
    seconds = [card.seconds(batch).forward[-1] / GPU_TIME_FACTOR for batch in (1, 4, 6, 16)]
    assert seconds == pytest.approx([3, 6, 8, 20])


def test_emulated_cards_slow_down_by_their_specifications_or_their_times():
    devices = {"kind": "emulated", "slowdown": 10}
    (fast, slow, timed), _ = cards(chain(speeds={"cpu": 1, "timed": 0.2}), [V100, T4, "timed"], devices=devices)
    assert fast.slowdown == 10 and timed.slowdown == pytest.approx(5)
    assert slow.slowdown == pytest.approx(10 * look_up(V100).speed() / look_up(T4).speed(), rel=1e-4)
    assert [card.speed(1) * card.slowdown for card in (fast, slow, timed)] == pytest.approx([1 / 0.24] * 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layers": []}, "layers: List should have at least 1"),
        ({"seconds": {}}, "times for no device"),
        ({"seconds": {"x": {"1": [[1, 1]]}}}, "seconds.x.1 has 1 entries for 2 layers"),
        ({"seconds": {"x": {"0": [[1, 1]] * 2}}}, "batch size of 1 or more"),
        ({"seconds": {"x": {"1": [[1, -1]] * 2}}}, "negative"),
        ({"seconds": {"x": {"1": [[0, 0]] * 2}}}, "no time at all"),
        ({"seconds": {"x": {"1": [[float("nan"), 0]] * 2}}}, "finite"),
        ({"layers": [{"name": "a", "inputs": ["b"], "parameter_bytes": 0, "output_bytes": 0}]}, "not an earlier"),
        ({"layers": [{"name": "a", "parameter_bytes": 10**400, "output_bytes": 0}]}, "impossibly large"),
        ({"ties": [{"size_bytes": 4, "owner": 0, "readers": [2]}]}, "ties.0 names a layer that does not exist"),
        ({"format_version": 99}, "upgrade HetPipe"),
    ],
)
def test_a_bad_profile_names_its_fault(tmp_path, change, message):
    (tmp_path / "profile.json").write_text(json.dumps(chain(layers=2).to_json() | change))
    with pytest.raises(HetPipeError, match=message):
        load_profile(tmp_path / "profile.json")


@pytest.mark.parametrize(("kind", "growth"), [("gpu", 2), ("emulated", 1.8)])
def test_above_the_measured_sizes_only_a_cpu_keeps_the_fixed_part_of_its_time(kind, growth):
    profile = chain()
    seconds = {size: [(1 + size, 1 + size)] * len(profile.layers) for size in (2, 4)}
    profile = profile.model_copy(update={"seconds": {"cpu": seconds, T4: seconds}, "cards": {}})
    (card,), _ = cards(profile, [T4], devices={"kind": kind})
    assert card.seconds(8).forward[-1] / card.seconds(4).forward[-1] == pytest.approx(growth)
