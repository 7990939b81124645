"""Telling a slow process from a stuck one, so that no wait lasts for ever.

`Watchdog` watches a rank. `TeacherProcess` watches the teacher with the same deadlines and tools.
"""

import _thread
import asyncio.base_events
import gc
import logging
import os
import selectors
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from motab_train.distributed import stopping
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)

SETTING = "MOTAB_STALL_SECONDS"
RESUME = "Run the same command again to resume."
TICK_SECONDS = 0.25
STOPPING_SECONDS = 5  # what a process gets to answer in, once the run has been asked to stop
_ENOUGH_BYTES = 16 * 2**20  # more than a stuck process logs
_SAVING_SECONDS = 15  # for the main thread to save its work, once another rank is lost
_PING = signal.SIGURG  # never sent: `interrupt_main` only has the main thread run its handler


def stall_seconds() -> float:
    """How long a process may run without progress."""
    text = os.environ.get(SETTING, "600")
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise UserError(f"{SETTING} must be a number of seconds above 0, or inf, and not '{text}'.")


def stopped_seconds(ending: bool) -> float:
    """How long a process may stay stopped, as by SIGSTOP, while the rest of the job runs."""
    usual = stall_seconds() / 10
    return min(usual, STOPPING_SECONDS) if ending else usual


def stalled(who: str) -> str:
    return f"{who} made no progress for {stall_seconds():g} s (if it is only slow, raise {SETTING})"


def is_stopped(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.status() == psutil.STATUS_STOPPED)
    return False


class Silence:
    """The time since a sign of life, less any for which the watcher itself was suspended."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._last_look = time.monotonic()

    def seconds(self, sign_of_life: bool) -> float:
        """Call this at every tick."""
        now = time.monotonic()
        self._seconds += min(now - self._last_look, 2 * TICK_SECONDS)
        self._last_look = now
        if sign_of_life:
            self._seconds = 0.0
        return self._seconds


class ProcessTree:
    """A process and its descendants, whose downloading, loading and compiling all move bytes.

    Processor time would say nothing, since a process that waits for a stuck GPU spins.
    """

    def __init__(self, pid: int) -> None:
        self.members = [psutil.Process(pid)]
        self._bytes = 0
        self._next_look = 0.0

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
    if hub is None:
        return 0
    with suppress(OSError, AttributeError):
        files = Path(hub.HF_HUB_CACHE).glob("*/blobs/*.incomplete")
        return sum(file.stat().st_size for file in files)
    return 0


class Watchdog:
    """A rank makes progress while it runs Python, moves bytes or awaits something.

    What it awaits, a teacher or a server, has a deadline of its own. Outside its event loop a rank
    may be in a collective, so there the progress of any other rank counts too.
    """

    def __init__(self) -> None:
        self.advanced = False  # for the other ranks to hear
        self.lost: RunError | None = None
        self._heard: list[bool] = []
        self._unanswered_ping: dict[int, object] = {}  # the main thread's handler empties it
        self._done = threading.Event()

    def hear(self, others_advanced: bool) -> None:
        """Every rank has answered once more."""
        self._heard.append(others_advanced)

    def lose(self, cause: str) -> None:
        """Another rank is gone, so this one must save its work and end."""
        if self._done.is_set():
            return
        if self.lost is None:
            self.lost = RunError(f"{cause}. {RESUME}")
        stopping.request(self.lost)

    @contextmanager
    def watching(self, has_peers: bool = False, patient: bool = False) -> Iterator[None]:
        """A `patient` watchdog only looks for stopped ranks."""
        stall_seconds()  # a bad setting is refused here, and not in the watching thread
        if threading.current_thread() is not threading.main_thread():
            patient = True  # only the main thread can set a signal's handler
        thread = threading.Thread(target=self._watch, args=(has_peers, patient), daemon=True)
        # A handler without Python code, which torch.compile could take for a part of the model.
        old_handler = None if patient else signal.signal(_PING, self._unanswered_ping.pop)
        thread.start()
        try:
            yield
        finally:
            self._done.set()
            thread.join()
            if not patient:
                signal.signal(_PING, old_handler)

    def _watch(self, has_peers: bool, patient: bool) -> None:
        tree = ProcessTree(os.getpid())
        neighbours = _ranks_of_this_launcher()
        stopped, unheard, stuck, unsaved = Silence(), Silence(), Silence(), Silence()
        while not self._done.wait(TICK_SECONDS):
            frozen = [rank for rank in neighbours if is_stopped(rank)]
            limit = stopped_seconds(stopping.is_requested())
            if stopped.seconds(not frozen) > limit:
                _kill(frozen)
            if self.lost and unsaved.seconds(False) > _SAVING_SECONDS:
                stopping.end_now(self.lost)
            if patient:
                continue

            heard, self._heard = self._heard, []
            if unheard.seconds(bool(heard) or not has_peers) > stall_seconds():
                self.lose(stalled("Another rank, or its machine,"))

            files = _main_thread_files()
            runs_python = not self._unanswered_ping
            awaits = files[0] == selectors.__file__
            advanced = runs_python or awaits or tree.has_moved_bytes()
            self.advanced |= advanced
            in_event_loop = asyncio.base_events.__file__ in files
            excused = any(heard) and not in_event_loop
            if stuck.seconds(advanced or excused) > stall_seconds() and not self.lost:
                who = f"Rank {os.environ.get('RANK', '0')}"
                stopping.end_now(RunError(f"{stalled(who)}. {RESUME}"))
            self._unanswered_ping[_PING] = True
            _thread.interrupt_main(_PING)


def _kill(frozen: list[psutil.Process]) -> None:
    """Says why first, since the launcher then ends the other ranks."""
    for rank in frozen:
        with suppress(psutil.Error):
            cause = f"Rank {rank.environ().get('RANK')} was stopped and not continued."
            log.error("%s Killing it.", cause)
            stopping.tell_caller(1, f"{cause} {RESUME}")
            rank.kill()


def _ranks_of_this_launcher() -> list[psutil.Process]:
    """Under `compare` and `motab_train.train`, each rank is a child of the launcher's child."""
    generations = 0
    launcher = psutil.Process()
    with suppress(psutil.Error):
        while "TORCHELASTIC_RUN_ID" in launcher.environ():
            parent = launcher.parent()
            if parent is None:
                break
            launcher = parent
            generations += 1
        ranks = [launcher]
        for _ in range(generations):
            ranks = [child for rank in ranks for child in rank.children()]
        return ranks
    return []


def _main_thread_files() -> list[str]:
    """Its stack, the innermost call first.

    Python 3.11 may collect garbage while it makes a frame object. A finaliser then lets the main
    thread return from that very frame, and the process dies of SIGSEGV.
    """
    collects = gc.isenabled()
    if collects:
        gc.disable()
    try:
        frame = sys._current_frames()[threading.main_thread().ident or 0]
        return [caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame)]
    finally:
        if collects:
            gc.enable()
