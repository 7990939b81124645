"""Requests to stop, which the run honours at its next safe point."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from motab_train.errors import Interrupted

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
            f"Stopped by {signal.Signals(number).name}, with the progress saved. "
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


def follow_launcher() -> None:
    """Ends this process with its launcher, so that no orphan keeps the GPUs and the run's lock."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        ending = signal.SIGKILL  # this launcher forwards SIGTERM, so it must have been killed
    elif "ACCELERATE_DYNAMO_BACKEND" in os.environ:
        ending = signal.SIGTERM  # with one process, Accelerate dies without forwarding it
    else:
        return
    launcher = os.getppid()

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(0.2)
        os.kill(os.getpid(), ending)

    threading.Thread(target=watch, daemon=True).start()
