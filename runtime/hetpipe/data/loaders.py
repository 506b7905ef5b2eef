"""Loads minibatches ahead of the stage, in processes that are forked from it.

A thread would not do: loading reseeds the global generators, from which the stage's layers draw at the same time.
torch's DataLoader would need shared memory, cannot carry a local class, and makes a stream shard itself once more.
"""

import contextlib
import faulthandler
import fcntl
import gc
import mmap
import os
import queue
import signal
import socket
import stat
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from itertools import cycle, islice, takewhile
from typing import NoReturn

import torch

from hetpipe.data import transfer
from hetpipe.data.minibatch import Minibatch

Pending = Callable[[], Minibatch]
"""Loads one minibatch. Every loader lists all of them, and calls only its own."""

_AHEAD = 2
"""The minibatches of each loader that wait in the stage's memory."""
_ACTIVITY_BYTES = 1024

_activity: mmap.mmap | bytearray = bytearray(_ACTIVITY_BYTES)
_running: list["_Loader"] = []


def note_activity(text: str) -> None:
    """Say what this process is loading, for the message about a hang or a crash."""
    encoded = text.encode()[: _ACTIVITY_BYTES - 1] + b"\0"
    _activity[: len(encoded)] = encoded


def loader_stacks() -> str:
    """What this process and its loaders are loading now, with each busy loader's stack. Any thread may ask."""
    reports = [f"The stage is {own}."] if (own := _read(_activity)) else []
    reports += [loader.report() for loader in list(_running) if _read(loader.activity)]
    return "\n".join(reports)


def prefetched(pending: Iterator[Pending], processes: int, pin: bool) -> Generator[Minibatch, None, None]:
    """The minibatches in order. Only the loaders' copies of `pending` advance."""
    loaders: list[_Loader] = []
    try:
        loaders.extend(_Loader(islice(pending, number, None, processes)) for number in range(processes))
        for loader in loaders:
            loader.start_receiving(pin)
        for loader in cycle(loaders):
            if (result := loader.results.get()) is None:
                return
            if isinstance(result, BaseException):
                raise result
            yield result
    finally:
        for loader in loaders:
            loader.stop()


class _Loader:
    """One loader process, as the stage sees it."""

    def __init__(self, pending: Iterator[Pending]) -> None:
        self.activity = mmap.mmap(-1, _ACTIVITY_BYTES)
        self.results: queue.Queue[Minibatch | BaseException | None] = queue.Queue(_AHEAD)
        self._channel, results = socket.socketpair()
        self._stacks, stacks = socket.socketpair()
        self._channel.setblocking(True)  # the task may have set a default timeout
        results.setblocking(True)
        self._receiver: threading.Thread | None = None
        self._stage = os.getpid()
        sys.stdout.flush()
        self._pid = os.fork()
        if not self._pid:
            _serve(pending, results, stacks, self.activity, self._stage)
        results.close()
        stacks.close()
        _running.append(self)

    def start_receiving(self, pin: bool) -> None:
        card = torch.cuda.current_device() if pin else None
        self._receiver = threading.Thread(target=self._receive, args=(card,), name="loader", daemon=True)
        self._receiver.start()

    def report(self) -> str:
        stack = b""
        with contextlib.suppress(OSError):
            os.kill(self._pid, signal.SIGUSR1)
            self._stacks.settimeout(2)
            while block := self._stacks.recv(65536):
                stack += block
                self._stacks.settimeout(0.2)
        # The dump has the newest frame first, and ends with those that the fork inherited from the stage.
        frames = takewhile(lambda line: __file__ not in line, stack.decode(errors="replace").splitlines()[1:])
        return "\n".join([f"A loader process is {_read(self.activity)}:", *reversed(list(frames)), ""])

    def stop(self) -> None:
        if os.getpid() != self._stage:  # a copy in a later fork
            return
        _running.remove(self)
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)
        while self._receiver is not None and self._receiver.is_alive() and not sys.is_finalizing():
            with contextlib.suppress(queue.Empty):
                self.results.get(timeout=0.001)
        self._channel.close()
        self._stacks.close()

    def _receive(self, card: int | None) -> None:
        result: Minibatch | BaseException | None
        try:
            if card is not None:
                torch.cuda.set_device(card)  # pinning would otherwise make a context on card 0
            while isinstance(result := transfer.receive(self._channel, card is not None), Minibatch):
                self.results.put(result)
        except (EOFError, ConnectionError):
            doing = _read(self.activity) or "waiting"
            result = RuntimeError(f"a loader process died while {doing}; it crashed or ran out of memory")
        except Exception as error:
            result = error
        self.results.put(result)


def _serve(
    pending: Iterator[Pending], results: socket.socket, stacks: socket.socket, activity: mmap.mmap, stage: int
) -> NoReturn:
    """The whole life of a loader process."""
    global _activity
    try:
        _activity = activity
        gc.freeze()  # collecting the stage's CUDA tensors here would crash
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)  # the stage still needs data to reach its checkpoint
        faulthandler.register(signal.SIGUSR1, stacks.fileno(), all_threads=False)
        threading.Thread(target=_end_with, args=(stage,), daemon=True).start()
        torch.set_num_threads(1)
        _reopen_files()
        for load in pending:
            transfer.send(results, load())
        transfer.send(results, None)
    except BaseException as error:
        transfer.send(results, error)
    finally:
        os._exit(0)


def _end_with(stage: int) -> None:
    while os.getppid() == stage:
        time.sleep(0.1)
    os._exit(0)


def _reopen_files() -> None:
    """A fork shares each open file's offset, so a data set that seeks and reads would get another process's bytes."""
    with contextlib.suppress(FileNotFoundError):
        for descriptor in map(int, os.listdir("/proc/self/fd")):
            with contextlib.suppress(OSError):
                read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
                if read_only and stat.S_ISREG(os.fstat(descriptor).st_mode):
                    own = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
                    os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
                    os.dup2(own, descriptor, inheritable=False)
                    os.close(own)


def _read(activity: mmap.mmap | bytearray) -> str:
    return bytes(activity[:]).partition(b"\0")[0].decode(errors="replace")
