"""Telling a slow process from one that will never answer."""

import math
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from motab_train.errors import UserError

SETTING = "MOTAB_STALL_SECONDS"
TICK_SECONDS = 0.25
STOPPING_SECONDS = 5  # what a process gets to answer in, once the run has been asked to stop
_ENOUGH_BYTES = 16 * 2**20  # more than a stuck process logs


def stall_seconds() -> float:
    """How long a process may run without progress."""
    text = os.environ.get(SETTING, "600")
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise UserError(f"{SETTING} must be a number of seconds above 0, or inf, and not '{text}'.")


def stopped_seconds(stopping: bool) -> float:
    """How long a process may stay stopped, as by SIGSTOP, while the rest of the job runs."""
    return min(stall_seconds() / 10, STOPPING_SECONDS if stopping else math.inf)


def stalled(who: str) -> str:
    return f"{who} made no progress for {stall_seconds():g} s (if it is only slow, raise {SETTING})"


def is_stopped(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.status() == psutil.STATUS_STOPPED)
    return False


class Silence:
    """The time since a sign of life, less any for which the watcher itself was suspended."""

    def __init__(self) -> None:
        self._seconds, self._looked = 0.0, time.monotonic()

    def seconds(self, sign: bool) -> float:
        """Call this at every tick."""
        before, self._looked = self._looked, time.monotonic()
        self._seconds += min(self._looked - before, 2 * TICK_SECONDS)
        if sign:
            self._seconds = 0.0
        return self._seconds


class Family:
    """A process and its descendants, whose downloading, loading and compiling all move bytes.

    Processor time would say nothing, since a process that waits for a stuck GPU spins.
    """

    def __init__(self, pid: int) -> None:
        self.members = [psutil.Process(pid)]
        self._bytes, self._next_look = 0, 0.0

    def has_moved_bytes(self) -> bool:
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + min(stall_seconds() / 30, 20)
        total = _downloading_bytes()
        with suppress(psutil.Error):
            self.members[1:] = self.members[0].children(recursive=True)
        for member in self.members:
            with suppress(psutil.Error, AttributeError):  # some sandboxes count no I/O
                total += member.memory_info().rss
                counted = member.io_counters()
                total += counted.read_bytes + counted.write_chars
        if abs(total - self._bytes) < _ENOUGH_BYTES:
            return False
        self._bytes = total
        return True


def _downloading_bytes() -> int:
    """A process also waits while another machine or job downloads the file that it needs."""
    hub = sys.modules.get("huggingface_hub.constants")  # a watching thread must import nothing
    with suppress(OSError, AttributeError):
        files = Path(hub.HF_HUB_CACHE).glob("*/blobs/*.incomplete") if hub else ()
        return sum(file.stat().st_size for file in files)
    return 0
