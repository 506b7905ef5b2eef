"""Imports run one way: within each package below, a part may import only the parts listed before it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"hetpipe_core": "core", "hetpipe": "runtime", "hetpipe_operator": "operator"}
ORDERS = {
    "": "hetpipe_core hetpipe hetpipe_operator",
    "hetpipe_core": "errors record http_server yaml_loader documents api kube_api formats wsp gpus planner elastic",
    "hetpipe_core.planner": "inputs cost partition search report",
    "hetpipe_core.elastic": "situation state decision losses shrinking devices revision sharing policy",
    "hetpipe": """task randomness heap devices failures lifecycle metrics emulation weights loading data splitting
        merging protocol transport checkpoint reporting stage server coordinator profiling launch examples cli
        process pods gpu_check""",
    "hetpipe.splitting": "interface refusal objective side_effects layer_map graph export blocks cut checks run",
    "hetpipe_operator": """labels settings kube job builders profiling scheduling attempts elastic edits lifetime
        publishing reconcile metrics job_watch controller""",
}


def imports():
    """Each module of the source, with each name that it imports anywhere in its code."""
    for package, folder in FOLDERS.items():
        for path in (ROOT / folder / package).rglob("*.py"):
            module = ".".join(path.relative_to(ROOT / folder).with_suffix("").parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def part_of(package, name):
    prefix = f"{package}." if package else ""
    return name.removeprefix(prefix).partition(".")[0] if name.startswith(prefix) else None


@pytest.mark.parametrize("package", ORDERS)
def test_a_part_imports_only_earlier_ones(package):
    order = [*ORDERS[package].split(), "__init__", "__main__"]
    wrong = set()
    for module, imported in imports():
        own, other = part_of(package, module), part_of(package, imported)
        assert own is None or own in order, f"give {module} a place in the order"
        if own and other in order and order.index(other) > order.index(own):
            wrong.add(f"{module} imports {imported}")
    assert not wrong


@pytest.mark.parametrize(
    ("package", "barred"),
    [("hetpipe_core", {"torch", "kubernetes", "kopf"}), ("hetpipe_operator", {"torch", "hetpipe"})],
)
def test_the_core_and_the_operator_stay_light(package, barred):
    found = {imported.partition(".")[0] for module, imported in imports() if module.startswith(f"{package}.")}
    assert "pydantic" in found
    assert not found & barred


def test_every_folder_says_what_it_is_for():
    files = [path for package, folder in FOLDERS.items() for path in (ROOT / folder / package).rglob("__init__.py")]
    assert len(files) > 30
    assert [path for path in files if not ast.get_docstring(ast.parse(path.read_text()))] == []
