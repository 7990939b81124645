"""Starting, watching and stopping a teacher's process."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from motab_train.base import _out_of_memory, _progress, stopping
from motab_train.engines.backend import EngineSpec
from motab_train.engines.environment import teacher_environment
from motab_train.errors import RunError

_MAX_SOCKET_FOLDER = 70  # a Unix socket's whole path is limited to about 100 bytes
_LOGGED_ERROR = re.compile(r"\bERROR [^\]\n]*\] ([\w.]*(?:Error|Exception): .*)")
# vLLM only logs a worker's exception, and the other workers then wait for that one for ever.
_WORKER_FAILED = re.compile(rb"WorkerProc hit an exception|Worker proc \S+ died unexpectedly.*?\)")


def root_cause(output: str) -> str:
    """A worker logs its own error, and the process then ends with one that only points back."""
    logged = _LOGGED_ERROR.search(output)
    return logged[1] if logged else output.strip().rpartition("\n")[2]


class TeacherProcess:
    """Kills a teacher that can no longer answer, which ends every rank's wait for it."""

    def __init__(
        self,
        log: Path,
        gpus: range | None = None,
        on_death: Callable[[str], None] | None = None,
        ranks: int = 1,
    ) -> None:
        _progress.stall_seconds()
        parent = tempfile.gettempdir()
        # mkdtemp's folder is private to this user, and the socket is the only way in.
        folder = tempfile.mkdtemp(
            prefix="motab-", dir=parent if len(parent) < _MAX_SOCKET_FOLDER else "/tmp"
        )
        self.socket = Path(folder) / "teacher.sock"
        self.log = log
        self._closing = self._told_to_load = False
        self._killed_because: str | None = None
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            self._log_start = output.tell()
            self.process = subprocess.Popen(
                [sys.executable, "-m", "motab_train.engines.teacher_server", str(self.socket)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=teacher_environment(os.environ, gpus, log.stem, ranks),
                start_new_session=True,
                bufsize=0,
            )
        self._family = _progress.Family(self.process.pid)
        self._watcher = threading.Thread(target=self._watch, args=(on_death,), daemon=True)
        self._watcher.start()

    def load(self, spec: EngineSpec) -> None:
        assert self.process.stdin is not None
        self._told_to_load = True
        with contextlib.suppress(BrokenPipeError):  # `wait_for_socket` gives the cause
            self.process.stdin.write(msgspec.json.encode(spec) + b"\n")

    def wait_for_socket(self) -> Path:
        """The teacher listens once it has loaded."""
        while not self.socket.exists():
            if not self._watcher.is_alive():
                raise stopping.reason() or RunError(self.cause_of_death())
            time.sleep(0.05)
        return self.socket

    def cause_of_death(self) -> str:
        if self._killed_because:
            cause = self._killed_because
        elif (status := self.process.wait()) < 0:
            cause = f"The teacher was killed by {signal.Signals(-status).name}"
        else:
            cause = f"The teacher exited with status {status}: {root_cause(self._output())}"
        cause = cause.strip().removesuffix(".")
        return f"{cause}. Its log is {self.log}.{_out_of_memory.advice('teacher', cause)}"

    def await_cause(self) -> None:
        """A dying process closes its socket before `on_death` can be told why."""
        self._watcher.join(timeout=10)

    def close(self) -> None:
        self._closing = True
        self._kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # a stuck driver outlasts SIGKILL
            self.process.communicate(timeout=5)
        shutil.rmtree(self.socket.parent, ignore_errors=True)

    def _kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def _output(self) -> str:
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def _watch(self, on_death: Callable[[str], None] | None) -> None:
        self._killed_because = self._await_failure()
        if on_death and not self._closing:
            on_death(self.cause_of_death())
        self._kill()  # its workers too, if it died by itself

    def _await_failure(self) -> str | None:
        """Returns why the teacher must be killed, or None once it has ended by itself."""
        stopped, busy, stuck = (_progress.Silence() for _ in range(3))
        pulse, lines = None, b""
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            while True:
                ended = self._ends_within(_progress.TICK_SECONDS)
                lines = lines.rpartition(b"\n")[2][-200:] + log.read()
                if failure := _WORKER_FAILED.search(lines):
                    self._ends_within(2 * _progress.TICK_SECONDS)  # while the traceback is written
                    died = b"died" in failure[0]
                    cause = failure[0].decode() if died else root_cause(self._output())
                    return f"A tensor-parallel worker of the teacher failed: {cause}"
                if ended:
                    return None
                before, pulse = pulse, self._last_pulse()
                answers, ending = pulse != before, stopping.is_requested()
                moves = answers or not self._told_to_load or self._family.has_moved_bytes()
                frozen = not answers and any(map(_progress.is_stopped, self._family.members))
                if stopped.seconds(not frozen) > _progress.stopped_seconds(ending):
                    return "The teacher, or one of its workers, was stopped and not continued"
                if busy.seconds(answers or not ending) > _progress.STOPPING_SECONDS:
                    return "The teacher was busy when the run had to stop"
                if stuck.seconds(moves) > _progress.stall_seconds():
                    return _progress.stalled("The teacher")

    def _ends_within(self, seconds: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        return self.process.returncode is not None

    def _last_pulse(self) -> int | None:
        """The server touches this file between its engine's steps, once it has loaded."""
        with contextlib.suppress(OSError):
            return self.socket.with_name("pulse").stat().st_mtime_ns
        return None
