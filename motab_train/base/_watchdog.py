"""A thread that ends a rank which would otherwise wait for ever."""

import _thread
import asyncio.base_events
import gc
import logging
import os
import selectors
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from motab_train.base import _progress, stopping
from motab_train.errors import RunError

log = logging.getLogger(__name__)
RESUME = "Run the same command again to resume."
_SAVING_SECONDS = 15  # for the main thread to save its work, once another rank is lost
_PING = signal.SIGURG  # never sent: `interrupt_main` only has the main thread run its handler


class Watchdog:
    """A rank makes progress while it runs Python, moves bytes or awaits something.

    What it awaits, a teacher or a server, has a deadline of its own. Outside its event loop a rank
    may be in a collective, so there the progress of any other rank counts too.
    """

    def __init__(self) -> None:
        self.advanced = False  # for the other ranks to hear
        self.lost: RunError | None = None
        self._heard: list[bool] = []
        self._asked: dict[int, object] = {}
        self._done = threading.Event()

    def hear(self, others_advanced: bool) -> None:
        """Every rank has answered once more."""
        self._heard.append(others_advanced)

    def lose(self, cause: str) -> None:
        if not self._done.is_set():
            self.lost = self.lost or RunError(f"{cause}. {RESUME}")
            stopping.request(self.lost)

    @contextmanager
    def watching(self, has_peers: bool = False, patient: bool = False) -> Iterator[None]:
        """A `patient` watchdog only looks for stopped ranks."""
        _progress.stall_seconds()
        patient |= threading.current_thread() is not threading.main_thread()
        thread = threading.Thread(target=self._watch, args=(has_peers, patient), daemon=True)
        # A handler without Python code, which torch.compile could take for a part of the model.
        before = None if patient else signal.signal(_PING, self._asked.pop)
        thread.start()
        try:
            yield
        finally:
            self._done.set()
            thread.join()
            if not patient:
                signal.signal(_PING, before)

    def _watch(self, has_peers: bool, patient: bool) -> None:
        family, neighbours = _progress.Family(os.getpid()), _ranks_of_this_launcher()
        stopped, unheard, stuck, unsaved = (_progress.Silence() for _ in range(4))
        while not self._done.wait(_progress.TICK_SECONDS):
            frozen = [rank for rank in neighbours if _progress.is_stopped(rank)]
            limit = _progress.stopped_seconds(stopping.is_requested())
            if stopped.seconds(not frozen) > limit:
                _kill(frozen)
            if self.lost and unsaved.seconds(False) > _SAVING_SECONDS:
                stopping._end_now(self.lost)
            if patient:
                continue
            heard, self._heard = self._heard, []
            if unheard.seconds(bool(heard) or not has_peers) > _progress.stall_seconds():
                self.lose(_progress.stalled("Another rank, or its machine,"))
            files = _main_thread_files()
            advanced = not self._asked or files[0] == selectors.__file__ or family.has_moved_bytes()
            self.advanced |= advanced
            excused = any(heard) and asyncio.base_events.__file__ not in files
            if stuck.seconds(advanced or excused) > _progress.stall_seconds() and not self.lost:
                who = f"Rank {os.environ.get('RANK', '0')}"
                stopping._end_now(RunError(f"{_progress.stalled(who)}. {RESUME}"))
            self._asked[_PING] = True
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
    generations, launcher = 0, psutil.Process()
    with suppress(psutil.Error):
        while "TORCHELASTIC_RUN_ID" in launcher.environ() and (parent := launcher.parent()):
            generations, launcher = generations + 1, parent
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
    if collects := gc.isenabled():
        gc.disable()
    try:
        frame = sys._current_frames()[threading.main_thread().ident or 0]
        return [caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame)]
    finally:
        if collects:
            gc.enable()
