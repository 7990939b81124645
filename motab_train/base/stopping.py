"""Requests to stop, which the run honours at its next safe point."""

import json
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from motab_train.errors import Interrupted

CALLER = "MOTAB_CALLER"  # set by `motab_train.train`: its process, and a file for any failure

_reason: Exception | None = None


def request(cause: Exception) -> None:
    global _reason
    _reason = _reason or cause


def reason() -> Exception | None:
    return _reason


def is_requested() -> bool:
    return _reason is not None


def _on_signal(number: int, _frame: Any) -> None:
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
    before = {s: signal.signal(s, _on_signal) for s in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _reason = None


def tell_caller(status: int, message: str) -> None:
    """The first failure is the one to raise; the other ranks' follow from it."""
    if CALLER in os.environ:
        with suppress(OSError), open(json.loads(os.environ[CALLER])[1], "x") as file:
            json.dump([status, message], file)


def _end_when(gone: Callable[[], bool], ending: signal.Signals) -> None:
    def watch() -> None:
        while not gone():
            time.sleep(0.2)
        os.kill(os.getpid(), ending)

    threading.Thread(target=watch, daemon=True).start()


def follow_launcher() -> None:
    """Ends this process with its launcher, so that no orphan keeps the GPUs and the run's lock."""
    if CALLER in os.environ:
        import psutil

        caller = json.loads(os.environ[CALLER])[0]
        _end_when(lambda: caller not in [p.pid for p in psutil.Process().parents()], signal.SIGTERM)
    if "TORCHELASTIC_RUN_ID" in os.environ:
        ending = signal.SIGKILL  # this launcher forwards SIGTERM, so it must have been killed
    elif "ACCELERATE_DYNAMO_BACKEND" in os.environ:
        ending = signal.SIGTERM  # with one process, Accelerate dies without forwarding it
    else:
        return
    launcher = os.getppid()
    _end_when(lambda: os.getppid() != launcher, ending)
