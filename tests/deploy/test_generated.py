import pytest

from hack.generate.files import generated_files
from tests.deploy import ROOT

FILES = generated_files()


@pytest.mark.parametrize("name", FILES)
def test_a_generated_file_is_current(name):
    is_current = (ROOT / name).read_text(encoding="utf-8") == FILES[name]
    assert is_current, f"{name} differs from its source; run `make generate`"
