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

from motab_train.engines.backend import EngineSpec
from motab_train.engines.environment import teacher_environment
from motab_train.errors import RunError

_MAX_SOCKET_FOLDER = 70  # a Unix socket's whole path is limited to about 100 bytes
_LOGGED_ERROR = re.compile(r"\bERROR [^\]\n]*\] ([\w.]*(?:Error|Exception): .*)")


def root_cause(output: str) -> str:
    """A worker logs its own error, and the process then ends with one that only points back."""
    logged = _LOGGED_ERROR.search(output)
    return logged[1] if logged else output.strip().rpartition("\n")[2]


class TeacherProcess:
    def __init__(
        self,
        log: Path,
        gpus: range | None = None,
        on_death: Callable[[str], None] | None = None,
        ranks: int = 1,
    ) -> None:
        parent = tempfile.gettempdir()
        # mkdtemp's folder is private to this user, and the socket is the only way in.
        folder = tempfile.mkdtemp(
            prefix="motab-", dir=parent if len(parent) < _MAX_SOCKET_FOLDER else "/tmp"
        )
        self.socket = Path(folder) / "teacher.sock"
        self.log = log
        self._closing = False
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
        self._watcher = threading.Thread(target=self._watch, args=(on_death,), daemon=True)
        self._watcher.start()

    def load(self, spec: EngineSpec) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `wait_for_socket` gives the cause
            self.process.stdin.write(msgspec.json.encode(spec) + b"\n")

    def wait_for_socket(self) -> Path:
        """The teacher listens once it has loaded."""
        while not self.socket.exists():
            if self.process.returncode is not None:
                raise RunError(self.cause_of_death())
            time.sleep(0.05)
        return self.socket

    def cause_of_death(self) -> str:
        status = self.process.wait()
        if status < 0:
            how = f"was killed by {signal.Signals(-status).name}"
        else:
            output = self.log.read_bytes()[self._log_start :].decode(errors="replace")
            how = f"exited with status {status}: {root_cause(output)}"
        return f"The teacher {how}. Its log is {self.log}."

    def await_cause(self) -> None:
        """A dying process closes its socket before `on_death` can be told why."""
        self._watcher.join(timeout=10)

    def close(self) -> None:
        self._closing = True
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        shutil.rmtree(self.socket.parent, ignore_errors=True)

    def _watch(self, on_death: Callable[[str], None] | None) -> None:
        self.process.wait()
        if on_death and not self._closing:
            on_death(self.cause_of_death())
