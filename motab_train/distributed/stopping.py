"""Requests to stop, which the run honours at its next safe point."""

import faulthandler
import json
import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from motab_train.errors import Interrupted
from motab_train.utils.console import is_main_rank

log = logging.getLogger(__name__)

CALLER = "MOTAB_CALLER"  # set by `motab_train.train`: its process, and a file for any failure

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# A scheduler signals every process, and the launcher then passes its own copy on.
_ECHO_SECONDS = 0.8
_ENDING_SECONDS = 7  # of the time that a signal allows, what `end_now` and the launcher need
_KEPT = "The last checkpoint and the finished trajectories are kept, and the same command resumes."

_reason: Exception | None = None
_is_command = False  # this process ends with the run
_savers: list[Callable[[], None]] = []


def request(cause: Exception) -> None:
    """From any thread. The first cause is the one that is kept."""
    global _reason
    if _reason is None:
        _reason = cause


def reason() -> Exception | None:
    return _reason


def is_requested() -> bool:
    return _reason is not None


def _handles_signals() -> bool:
    return signal.getsignal(signal.SIGTERM) is _on_signal


def _on_signal(number: int, _frame: FrameType | None) -> None:
    request(
        Interrupted(
            f"Stopped by {signal.Signals(number).name}, with all finished work saved. "
            "Run the same command again to resume."
        )
    )


@contextmanager
def saving_on_signals() -> Iterator[None]:
    """Outside this block there is nothing to save, and a signal ends the process at once."""
    global _reason
    if _handles_signals():  # inside another such block
        yield
        return
    # A Python handler waits for the main thread, which a collective can hold for ever.
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    threading.Thread(target=_enforce_signals, args=(reading,), daemon=True).start()
    old_handlers = {number: signal.signal(number, _on_signal) for number in _SIGNALS}
    old_wakeup = signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    # The launcher answers another rank's failure with SIGTERM, while rank 0 still has to tell it.
    keeps_handlers = _is_command and is_main_rank()
    try:
        yield
        if isinstance(_reason, Interrupted):  # after the last safe point; more runs may follow
            raise _reason
        keeps_handlers = False
    finally:
        if not keeps_handlers:
            signal.set_wakeup_fd(old_wakeup)
            for number, handler in old_handlers.items():
                signal.signal(number, handler)
            os.close(writing)
        _reason = None


def _enforce_signals(pipe: int) -> None:
    """Reads the signals' numbers, and ends the process at a second one or when time is up."""
    launcher_allows = float(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "30"))
    allowed = max(launcher_allows - _ENDING_SECONDS, launcher_allows / 2)
    first_signal_at: float | None = None
    with open(pipe, "rb", buffering=0) as signals:
        while True:
            left = None
            if first_signal_at is not None:
                left = max(0.0, first_signal_at + allowed - time.monotonic())
            readable, _, _ = select.select([signals], [], [], left)
            if not readable:
                message = f"Stopped {allowed:g} s after the signal, while still busy. {_KEPT}"
                end_now(Interrupted(message))
            received = signals.read(1)
            if not received:  # `saving_on_signals` has ended
                return
            number = received[0]
            if number not in _SIGNALS:
                continue
            if first_signal_at is None:
                first_signal_at = time.monotonic()
                if _handles_signals():
                    _on_signal(number, None)
            elif time.monotonic() > first_signal_at + _ECHO_SECONDS:
                end_now(Interrupted(f"Stopped at once by a second signal. {_KEPT}"))


@contextmanager
def keeping(save: Callable[[], None]) -> Iterator[None]:
    """Calls `save` from another thread if the process must end while this block is stuck."""
    _savers.append(save)
    try:
        yield
    finally:
        _savers.remove(save)


def end_now(cause: Exception) -> NoReturn:
    """From any thread, whatever the main one is doing. No child is left."""
    import psutil

    status = 143 if isinstance(cause, Interrupted) else 1

    def report_and_save() -> None:
        message = str(cause)
        own_log = os.path.realpath("/proc/self/fd/2")
        if status == 1 and os.path.isfile(own_log):
            message += f" Its log, which shows where it was, is {own_log}."
            faulthandler.dump_traceback(2)
        log.error("%s", message)
        tell_caller(status, message)
        for save in _savers:
            save()

    try:
        thread = threading.Thread(target=report_and_save, daemon=True)
        thread.start()
        thread.join(2)  # the main thread may hold a lock that it needs
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    finally:
        os._exit(status)


def tell_caller(status: int, message: str) -> None:
    """The first failure is the one to raise; the other ranks' follow from it."""
    if CALLER not in os.environ:
        return
    _, failure_path = json.loads(os.environ[CALLER])
    with suppress(OSError), open(failure_path, "x") as file:
        json.dump([status, message], file)


def _end_when(gone: Callable[[], bool], ending: signal.Signals) -> None:
    def watch() -> None:
        while not gone():
            time.sleep(0.2)
        if ending == signal.SIGTERM and is_requested():  # it would count as a second signal
            return
        os.kill(os.getpid(), ending)

    threading.Thread(target=watch, daemon=True).start()


def follow_launcher() -> None:
    """Ends this process with its launcher, so that no orphan keeps the GPUs and the run's lock."""
    global _is_command
    _is_command = True
    # A signal for a forked child would otherwise reach this process's pipe.
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    if CALLER in os.environ:
        _follow_caller()
    if "TORCHELASTIC_RUN_ID" in os.environ:
        ending = signal.SIGKILL  # this launcher forwards SIGTERM, so it must have been killed
    elif "ACCELERATE_DYNAMO_BACKEND" in os.environ:
        ending = signal.SIGTERM  # Accelerate with one process, whose death leaves time to save
    else:
        return
    launcher = os.getppid()
    _end_when(lambda: os.getppid() != launcher, ending)


def _follow_caller() -> None:
    import psutil

    caller, _ = json.loads(os.environ[CALLER])

    def gone() -> bool:
        return all(ancestor.pid != caller for ancestor in psutil.Process().parents())

    _end_when(gone, signal.SIGTERM)
