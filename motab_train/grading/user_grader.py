"""A user's own grader, kept in a process of its own so that it can be stopped."""

import json
import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from motab_train.errors import UserError
from motab_train.utils import user_code

_WORKER = Path(__file__).with_name("user_worker.py")
_LOADING_SECONDS = 600
_Judged = tuple[bool, str]


class UserFunction:
    """Call it from one thread: Linux kills the worker when the thread that started it ends."""

    def __init__(self, name: str, seconds: float) -> None:
        self.name = name
        self.seconds = seconds
        self._folder = os.getcwd()
        self._worker: subprocess.Popen[bytes] | None = None

    def load(self) -> None:
        if self._worker is not None:
            return
        place, _ = user_code.split(self.name)
        if place == "__main__":
            raise UserError(
                f"grader={self.name} must be FILE.py:NAME or MODULE:NAME, such as "
                "check.py:is_right. It runs in another process, so it needs a file of its own."
            )
        search_path = [os.path.abspath(folder) for folder in sys.path]
        self._worker = subprocess.Popen(
            [sys.executable, "-P", "-u", str(_WORKER), json.dumps([self.name, search_path])],
            cwd=self._folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        reply = self._reply(_LOADING_SECONDS, "Move slow work out of its import")
        if isinstance(reply, str):
            self.stop()
            raise UserError(f"Cannot load the grader {self.name}: {reply}. Fix it, or `grader`.")

    def __call__(self, response: str, row: Mapping[str, object], question: str) -> _Judged:
        """The verdict and the feedback. `question` is how a failure names the row."""
        self.load()
        assert self._worker and self._worker.stdin
        with suppress(BrokenPipeError):
            self._worker.stdin.write(json.dumps([response, row]).encode() + b"\n")
            self._worker.stdin.flush()
        reply = self._reply(self.seconds, "If it is only slow, raise eval.grading_seconds")
        if isinstance(reply, str):
            raise UserError(
                f"The grader {self.name} failed on {question}: {reply}. It must return True or "
                f"False, alone or with a text, for any response. This one ended with "
                f"{response[-80:]!r}."
            )
        return reply

    def stop(self) -> None:
        worker = self._worker
        if worker is None:
            return
        self._worker = None
        # Leaving `worker` closes its pipes and waits for it.
        with suppress(BrokenPipeError), worker, suppress(ProcessLookupError, PermissionError):
            os.killpg(worker.pid, signal.SIGKILL)  # with the programs that it started

    def _reply(self, seconds: float, if_slow: str) -> _Judged | str:
        """The deadline is kept here, since the function may use alarms of its own."""
        worker = self._worker
        assert worker and worker.stdout
        with selectors.DefaultSelector() as selector:
            selector.register(worker.stdout, selectors.EVENT_READ)
            if not selector.select(min(seconds, 1e6)):
                self.stop()
                return f"it did not return within {seconds:g} seconds. {if_slow}"
        line = worker.stdout.readline()
        if line:
            reply = json.loads(line)
            return reply if isinstance(reply, str) else (reply[0], reply[1])
        self.stop()
        return f"its process ended with status {worker.returncode}"
