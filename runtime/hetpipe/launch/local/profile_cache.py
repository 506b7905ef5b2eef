"""Keeps profiles on this machine, so that a sweep or a resumed job measures its model once."""

import contextlib
import gc
import hashlib
import json
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

from hetpipe.launch.local.inputs import measure_here
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.profile import Division, Profile
from hetpipe_core.record import Record

FOLDER_VARIABLE = "HETPIPE_PROFILE_CACHE"
KEEP_SECONDS = 7 * 24 * 3600
FREE_MEMORY_STEP = 256 << 20
ENTRY_SUFFIX = ".profile.json"


class CacheEntry(Record):
    profile: Profile
    sources: dict[str, str]
    """The stamps of all the code that was loaded when it was measured. It serves only while they all hold."""


class ProfileCache:
    """For one job. A cache that cannot be read or written is the same as none."""

    def __init__(self) -> None:
        chosen = os.environ.get(FOLDER_VARIABLE)
        usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hetpipe", "profiles")
        self._folder = None if chosen == "off" else Path(chosen or usual)
        self._began = time.time()
        self._key: str | None = None
        self.measured = False

    def measure(self, spec: JobSpec, division: Division | None = None) -> Profile:
        path = self._path(spec, division)
        if path and (stored := _read(path)):
            # Whether a minibatch may pass in parts depends on the samples' values, which the key leaves out.
            # Without this mark, the stages check it when they start.
            return stored.model_copy(update={"microbatches_checked": False})
        self.measured = True
        profile = measure_here(spec, division)
        # A resumed job asks for the division that this one happened to get.
        for entry in filter(None, {path, self._path(spec, profile.division)}):
            with contextlib.suppress(OSError):
                self._write(entry, profile)
        return profile

    def _path(self, spec: JobSpec, division: Division | None) -> Path | None:
        if self._folder is not None and self._key is None:
            self._key = _job_key(spec)
            gc.collect()  # the profiler builds the model again
        if self._folder is None or self._key is None:
            self._folder = None
            return None
        return self._folder / f"{self._key}-{division or 'any'}{ENTRY_SUFFIX}"

    def _write(self, path: Path, profile: Profile) -> None:
        from hetpipe.launch.model_key import source_stamps

        sources = source_stamps()
        if any(stamp != "absent" and os.stat(file).st_mtime > self._began for file, stamp in sources.items()):
            return  # it was edited meanwhile, so its stamp may not be that of the code that ran
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, suffix=ENTRY_SUFFIX, delete=False) as draft:
            draft.write(json.dumps(CacheEntry(profile=profile, sources=sources).to_json()))
        os.replace(draft.name, path)
        for old in path.parent.glob(f"*{ENTRY_SUFFIX}"):
            if _has_expired(old):
                old.unlink()


def _job_key(spec: JobSpec) -> str | None:
    import torch

    from hetpipe.launch.model_key import model_key
    from hetpipe.loading import load_task

    with contextlib.redirect_stdout(sys.stderr):  # the task may print
        key = model_key(load_task(spec), spec)
    cards = []
    for index in range(torch.cuda.device_count() if spec.devices.kind == "gpu" else 0):
        with contextlib.suppress(RuntimeError):  # a card that cannot be used is not profiled either
            cards.append((torch.cuda.get_device_name(index), torch.cuda.mem_get_info(index)[0] // FREE_MEMORY_STEP))
    # The path decides which files are imported, and a home folder may be shared between machines.
    place = [platform.node(), [os.path.abspath(folder) for folder in sys.path], cards]
    return key and hashlib.sha256(json.dumps([key, place]).encode()).hexdigest()[:32]


def _read(path: Path) -> Profile | None:
    from hetpipe.launch.model_key import stamp_of

    try:
        entry = CacheEntry.model_validate_json(path.read_bytes())
        holds = not _has_expired(path) and all(stamp_of(file) == stamp for file, stamp in entry.sources.items())
    except (OSError, ValueError):
        return None
    return entry.profile if holds else None


def _has_expired(path: Path) -> bool:
    return time.time() - path.stat().st_mtime > KEEP_SECONDS
