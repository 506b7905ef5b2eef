import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from hetpipe_core.documents import parse_documents, read_documents
from hetpipe_core.errors import HetPipeError

WORDS = {
    "1e-3": 0.001,
    "3E+2": 300.0,
    ".5": 0.5,
    "-1.": -1.0,
    "1_000": 1000,
    "010": 8,
    "0o10": 8,
    "08": 8.0,
    "0x1F": 31,
    "-0b11": -3,
    "+7": 7,
    "y": True,
    "On": True,
    "NO": False,
    "tRue": "tRue",
    "12:30": "12:30",
    "2024-01-02": "2024-01-02",
    "1.2.3": "1.2.3",
    "1,000": "1,000",
    "1e999": "1e999",
    "=": "=",
    "'1'": "1",
    "!!str 1": "1",
    "!!float 1": 1.0,
    "١٢": "١٢",
}


def parse(text):
    return parse_documents(text, "file")


@pytest.mark.parametrize(("word", "value"), WORDS.items())
def test_a_word_has_its_value(word, value):
    [found] = parse(f"key: {word}")
    assert (found["key"], type(found["key"])) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("text", ["name: café\nnote: |\n  a\n  b\n", '{\n\t"name": "café",\n\t"note": "a\\nb\\n"\n}\n'])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, newline, text):
    (tmp_path / "file").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_documents(tmp_path / "file") == [{"name": "café", "note": "a\nb\n"}]


@pytest.mark.parametrize(
    "text",
    [
        "---\na: 1\n---\n# nothing\n---\nb: 2\n...\n",
        '{"a": 1}\n{"b": 2}',
        '{"a": 1}\n---\n{b: 2}',
        "\ufeffa: 1\n---\n\ufeffb: 2\n",
    ],
)
def test_several_documents(tmp_path, text):
    (tmp_path / "file").write_text(text, encoding="utf-8")
    assert read_documents(tmp_path / "file") == [{"a": 1}, {"b": 2}]


def test_keys_are_text():
    assert parse("{1: a, on: b, 0.5: c}") == [{"1": "a", "true": "b", "0.5": "c"}]


def test_a_mapping_overrides_what_it_merges_and_the_first_source_wins():
    [found] = parse("a: &a {p: 1, q: 1}\nb: &b {p: 2, r: 2}\nc: {<<: [*a, *b], q: 3}")
    assert found["c"] == {"p": 1, "q": 3, "r": 2}


def bomb(item):
    return f"a0: &a0 {item}\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 30))


REFUSED = {
    "a: 1\nb: 2\na: 3": "line 3: the key 'a' appears twice",
    "1: a\n'1': b": "the key '1' appears twice",
    '{"a": {"b": 1, "b": 2}}': "the key 'b' appears twice",
    "a: &a {p: 1}\nb: {p: 2, <<: *a}": "move << to the top",
    "a: &a {p: 1}\nb: {<<: *a, p: 2, p: 3}": "appears twice",
    "a:\n\tb: 1": "line 2: .* tabs",
    "```yaml\na: 1\n```": "Markdown fence",
    "a:\xa01\nb: 2": "no-break space",
    "a:\n\xa0\xa0b: 2": "line 2: .*no-break space",
    "a: [*TITAN]": "in quotes",
    "a: &a [*a]": "no finished anchor",
    "a: {{ .Values.a }}": "template",
    "a: !!python/name:os.system": "tag .* is not supported",
    "a: !!python/object/apply:print []": "tag .* is not supported",
    "a: 1\nb: \x1b[0m": "line 2: remove the control character U.001B",
    '{"a": 1': "line",
    "[" * 1_000_000: "nest",
    "[" * 101 + "]" * 101: "nested more than 100",
    "- " * 1_000_000: "nested more than 100",
    "a0: &a0 []\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 200)): "nested more than 100",
    bomb("[]"): "aliases expand",
    bomb("x" * 100_000): "aliases expand",
}


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_refusal_names_its_cause(text, message):
    with pytest.raises(HetPipeError, match=f"^file.*{message}"):
        parse(text)


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "latin").write_bytes("a: 1\nb: café".encode("cp1252"))
    for name, limit, message in [
        ("absent", 99, "cannot read .*absent: No such file"),
        (".", 99, "Is a directory"),
        ("latin", 99, "line 2: .* save it as UTF-8"),
        ("latin", 5, "larger than the limit of 5 bytes"),
    ]:
        with pytest.raises(HetPipeError, match=message):
            read_documents(tmp_path / name, limit)


names = st.text("abc", min_size=1)
trees = st.recursive(
    st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False, allow_infinity=False) | names,
    lambda inner: st.lists(inner) | st.dictionaries(names, inner),
    max_leaves=10,
)


@given(trees)
def test_what_was_written_is_read_back(tree):
    assert parse(json.dumps(tree)) == parse(yaml.safe_dump(tree)) == [tree]


@given(st.text("ab01 \n\t:-,[]{}&*!<|>'\"#?.%\\u\xa0\ufeff", max_size=30))
def test_any_text_gives_json_values_or_a_plain_error(text):
    try:
        documents = parse(text)
    except HetPipeError as error:
        assert str(error).startswith("file")
    else:
        assert json.loads(json.dumps(documents)) == documents
