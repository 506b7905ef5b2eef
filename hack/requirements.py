"""`requirements.py WHEEL EXTRA` prints what the wheel needs with that extra. It runs on a bare Python."""

import email
import re
import sys
import zipfile


def requirements(wheel: str, extra: str) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        name = next(name for name in archive.namelist() if name.endswith(".dist-info/METADATA"))
        lines = email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])
    # pip evaluates markers with no extra, so the wanted one is replaced by that.
    wanted = [re.sub(rf"""extra == ['"]{extra}['"]""", 'extra == ""', line) for line in lines]
    return [line.removesuffix('; extra == ""') for line in wanted if not re.search(r"""extra == ['"]\w""", line)]


if __name__ == "__main__":
    print("\n".join(requirements(*sys.argv[1:])))
