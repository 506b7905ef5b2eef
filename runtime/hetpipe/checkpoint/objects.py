"""A path in object storage, through fsspec. Every request rides out an outage, up to the path's patience."""

import functools
import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError

Blocks = Iterable[bytes | memoryview]
Result = TypeVar("Result")

PATIENCE_SECONDS = 20
"""For commands, where someone waits. A job waits for `network.timeoutSeconds`."""
_CHUNK_BYTES = 16 << 20
_MOST_CHUNKS = 9000  # S3 takes 10,000 for one object
_LONGEST_PAUSE_SECONDS = 5
_PACKAGES = {"s3": "HetPipe's [s3] extra", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


@dataclass(frozen=True)
class ObjectPath:
    """Like `pathlib.Path`, as far as HetPipe needs it. A missing object raises FileNotFoundError."""

    url: str
    patience: float = field(default=PATIENCE_SECONDS, compare=False)
    """For how many seconds a failing request is tried again."""

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "ObjectPath":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "ObjectPath":
        scheme, _, path = self.url.partition("://")
        return replace(self, url=f"{scheme}://{path.rpartition('/')[0] or path}")

    def resolve(self) -> "ObjectPath":
        return self

    def exists(self) -> bool:
        try:
            self.size()
        except FileNotFoundError:
            return False
        return True

    def size(self) -> int:
        return int(self._ask("read", lambda store: store.info(self.url))["size"])

    def version(self) -> str:
        """Changes when the object is replaced."""
        return str(self._ask("read", lambda store: store.ukey(self.url)))

    def iterdir(self) -> list["ObjectPath"]:
        found = self._ask("list", lambda store: store.ls(self.url, detail=False))
        return [self / name for name in self._relative(found)]

    def file_sizes(self) -> dict[str, int]:
        """Of all objects below this path, by their relative names."""
        found = self._ask("list", lambda store: store.find(self.url, detail=True))
        files = {key: info["size"] for key, info in found.items() if not key.endswith("/")}
        return {name: size for key, size in files.items() for name in self._relative([key])}

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        return self._ask("read", lambda store: bytes(store.cat_file(self.url, start=start, end=end)))

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            self._ask("delete", lambda store: store.rm_file(self.url))

    def upload(self, size: int, content: Callable[[], Blocks], check: Callable[[], None]) -> None:
        """The object appears whole, if `check` passes once its last block is given. An outage starts it again."""
        chunk_bytes = max(_CHUNK_BYTES, -(-size // _MOST_CHUNKS))
        chunks_sent = 0

        def send(store: Any) -> None:
            nonlocal chunks_sent
            file = store.open(self.url, "wb", block_size=chunk_bytes)
            try:
                for block in (memoryview(block) for block in content()):
                    while block:  # in chunks of one size, as some stores demand
                        block = block[file.write(block[: chunk_bytes - file.tell() % chunk_bytes]) :]
                        chunks_sent = max(chunks_sent, file.tell() // chunk_bytes)
                check()
                file.close()
            except BaseException:
                file.closed = True  # or fsspec would store the half when it collects the file
                with suppress(Exception):
                    file.discard()
                raise

        try:
            self._ask("write to", send, lambda: chunks_sent)
        except FileNotFoundError as error:
            raise Failure("Storage", f"cannot write to {self}: {error}; create the bucket first") from None

    def _ask(self, verb: str, request: Callable[[Any], Result], progress: Callable[[], int] = int) -> Result:
        """Patience starts anew whenever a try has made `progress`."""
        store = self._store()
        deadline, reached, pause = time.monotonic() + self.patience, 0, 0.1
        while True:
            try:
                return request(store)
            except HetPipeError:
                raise
            except Exception as error:  # each store's library has errors of its own
                cause = f"cannot {verb} {self}: {str(error) or type(error).__name__}"
                if isinstance(error, FileNotFoundError) and not progress():  # later, it is an upload that was lost
                    raise
                if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
                    raise Failure("Storage", f"{cause}; check the credentials in the environment") from None
                if progress() > reached:
                    deadline, reached = time.monotonic() + self.patience, progress()
                if time.monotonic() >= deadline:
                    raise Failure("Storage", f"{cause} (tried for {self.patience:g} s)") from None
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _relative(self, keys: Iterable[str]) -> list[str]:
        prefix = self._store()._strip_protocol(self.url) + "/"
        return [name for key in keys if key.startswith(prefix) and (name := key.removeprefix(prefix).rstrip("/"))]

    def _store(self) -> Any:
        scheme = self.url.partition("://")[0]
        try:
            return _file_system(scheme, os.getpid())
        except ImportError:
            package = _PACKAGES.get(scheme, f"fsspec's package for {scheme}://")
            raise HetPipeError(f"{self} cannot be opened until {package} is installed") from None
        except ValueError as error:
            raise HetPipeError(f"{self} cannot be opened ({error}); give a URL such as s3://bucket/demo") from None


@functools.cache
def _file_system(scheme: str, process: int) -> Any:
    """One for each process, because its connections do not survive a fork."""
    import fsspec

    store = fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=True)
    if scheme == "s3":
        store.retries = 1  # botocore repeats each request already, and the two multiplied would outlast any patience
    return store
