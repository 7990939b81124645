"""A rank's side of its node's teacher process: calling it, and starting, watching and ending it."""

import asyncio
import contextlib
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import NoneType
from typing import TypeVar

import msgspec

from motab_train.distributed import stopping, watchdog
from motab_train.engines import calls
from motab_train.engines.backend import EngineSpec
from motab_train.engines.environment import teacher_environment
from motab_train.errors import RunError
from motab_train.utils import machine

T = TypeVar("T")

_MAX_SOCKET_FOLDER = 70  # a Unix socket's whole path is limited to about 100 bytes
_LOGGED_ERROR = re.compile(r"\bERROR [^\]\n]*\] ([\w.]*(?:Error|Exception): .*)")
# vLLM only logs a worker's exception, and the other workers then wait for that one for ever.
_WORKER_FAILED = re.compile(rb"WorkerProc hit an exception|Worker proc \S+ died unexpectedly")
_WORKER_DIED = re.compile(r"Worker proc \S+ died unexpectedly.*?\)")


class TeacherClient(calls.Client):
    """Carries one rank's calls over the teacher's socket. Call `connect` first."""

    scoring_backend: str

    def __init__(self, socket: Path, log: Path, on_lost: Callable[[], None] | None = None) -> None:
        self._socket = socket
        self._log = log
        self._on_lost = on_lost
        self._writer: asyncio.StreamWriter | None = None
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[msgspec.Raw]] = {}

    async def connect(self) -> None:
        try:
            reader, self._writer = await asyncio.open_unix_connection(self._socket)
        except OSError:
            raise self._report_loss() from None
        self._reading = asyncio.create_task(self._read(reader))
        loaded = await self.ask(calls.Describe(), calls.Loaded)
        self.context = loaded.context
        self.capacity = loaded.capacity
        self.scoring_backend = loaded.scoring_backend

    async def close(self) -> None:
        self._on_lost = None
        if self._writer is None:  # a failure to connect must stay the error that is shown
            return
        self._writer.transport.abort()  # `close` would wait for a stuck teacher to read
        await self._reading

    async def check(self, ids: Sequence[int]) -> float:
        """Runs `check_scorer` in the teacher's process."""
        return await self.ask(calls.Check(list(ids)), float)

    async def sleep(self) -> None:
        """Moves the weights to the host, since nothing could give them to the teacher again."""
        await self.ask(calls.SetAwake(False), NoneType)

    async def wake(self) -> None:
        await self.ask(calls.SetAwake(True), NoneType)

    async def reset_cache(self) -> None:
        await self.ask(calls.ResetCache(), NoneType)

    async def switch(self, rank: int, wants: Sequence[str], yields: bool) -> str | None:
        """Runs `Arbiter.switch` in the teacher's process."""
        turn = await self.ask(calls.Switch(rank, list(wants), yields), calls.Turn)
        return turn.kind

    async def ask(self, call: calls.Call | calls.Control, result_type: type[T]) -> T:
        assert self._writer is not None
        if self._reading.done():
            raise self._loss()
        number = next(self._numbers)
        reply: asyncio.Future[msgspec.Raw] = asyncio.get_running_loop().create_future()
        self._waiting[number] = reply
        self._writer.write(calls.frame((number, call)))
        try:
            return msgspec.msgpack.decode(await reply, type=result_type)
        finally:
            del self._waiting[number]

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while message := await calls.read_frame(reader):
            self._deliver(msgspec.msgpack.decode(message, type=calls.Answer))
        loss = self._report_loss()
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_exception(loss)

    def _deliver(self, answer: calls.Answer) -> None:
        reply = self._waiting.get(answer.number)
        if reply is None or reply.done():  # the call was cancelled
            return
        if answer.error is None:
            reply.set_result(answer.result)
            return
        fix = machine.advice("teacher", answer.error)
        message = f"The teacher failed: {answer.error} Its log is {self._log}.{fix}"
        cause = None
        # A worker that outlives another may say only that it has lost its connection.
        if self._on_lost and "Worker failed with error" in answer.error:
            self._on_lost()
            cause = stopping.reason()
        reply.set_exception(cause or RunError(message))

    def _report_loss(self) -> Exception:
        """The rank that owns the process learns why it ended, and asks the run to stop."""
        if self._on_lost:
            self._on_lost()
        return self._loss()

    def _loss(self) -> Exception:
        died = RunError(f"The teacher's process has died. Its log is {self._log}.")
        return stopping.reason() or died


class TeacherProcess:
    """Starts `teacher_server`, and kills it if it can no longer answer, which ends every wait."""

    def __init__(
        self,
        log: Path,
        gpus: range | None = None,
        on_death: Callable[[str], None] | None = None,
        ranks: int = 1,
    ) -> None:
        watchdog.stall_seconds()  # a bad setting is refused here, and not in the watching thread
        self.socket = _private_folder() / "teacher.sock"
        self.log = log
        self._on_death = on_death
        self._told_to_load = False
        self._closing = False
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
        self._tree = watchdog.ProcessTree(self.process.pid)
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def load(self, spec: EngineSpec) -> None:
        """Returns at once. `wait_for_socket` waits for the model."""
        assert self.process.stdin is not None
        self._told_to_load = True
        with contextlib.suppress(BrokenPipeError):  # `wait_for_socket` gives the cause
            self.process.stdin.write(msgspec.json.encode(spec) + b"\n")

    def wait_for_socket(self) -> Path:
        """The teacher listens once it has loaded."""
        while not self.socket.exists():
            if not self._watcher.is_alive():
                raise stopping.reason() or RunError(self._cause_of_death())
            time.sleep(0.05)
        return self.socket

    def await_cause(self) -> None:
        """A dying process closes its socket before `on_death` can be told why."""
        self._watcher.join(timeout=10)

    def close(self) -> None:
        self._closing = True
        self._kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # a stuck driver outlasts SIGKILL
            self.process.communicate(timeout=5)
        shutil.rmtree(self.socket.parent, ignore_errors=True)

    def _watch(self) -> None:
        self._killed_because = self._await_failure()
        if self._on_death and not self._closing:
            self._on_death(self._cause_of_death())
        self._kill()  # its workers too, if it died by itself

    def _await_failure(self) -> str | None:
        """Returns why the teacher must be killed, or None once it has ended by itself."""
        stopped, busy, stuck = watchdog.Silence(), watchdog.Silence(), watchdog.Silence()
        last_pulse = None
        unfinished_line = b""
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            while True:
                ended = self._ends_within(watchdog.TICK_SECONDS)
                logged = unfinished_line + log.read()
                unfinished_line = logged.rpartition(b"\n")[2][-200:]
                if _WORKER_FAILED.search(logged):
                    return self._worker_failure()
                if ended:
                    return None

                pulse = self._pulse()
                answers = pulse != last_pulse
                last_pulse = pulse
                ending = stopping.is_requested()
                advances = answers or not self._told_to_load or self._tree.has_moved_bytes()
                frozen = not answers and any(map(watchdog.is_stopped, self._tree.members))
                if stopped.seconds(not frozen) > watchdog.stopped_seconds(ending):
                    return "The teacher, or one of its workers, was stopped and not continued"
                if busy.seconds(answers or not ending) > watchdog.STOPPING_SECONDS:
                    return "The teacher was busy when the run had to stop"
                if stuck.seconds(advances) > watchdog.stall_seconds():
                    return watchdog.stalled("The teacher")

    def _worker_failure(self) -> str:
        self._ends_within(2 * watchdog.TICK_SECONDS)  # while the traceback is written
        output = self._output()
        death = _WORKER_DIED.search(output)
        cause = death[0] if death else root_cause(output)
        return f"A tensor-parallel worker of the teacher failed: {cause}"

    def _cause_of_death(self) -> str:
        cause = self._killed_because or self._how_it_ended()
        cause = cause.strip().removesuffix(".")
        return f"{cause}. Its log is {self.log}.{machine.advice('teacher', cause)}"

    def _how_it_ended(self) -> str:
        status = self.process.wait()
        if status < 0:
            return f"The teacher was killed by {signal.Signals(-status).name}"
        return f"The teacher exited with status {status}: {root_cause(self._output())}"

    def _kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def _output(self) -> str:
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def _ends_within(self, seconds: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        return self.process.returncode is not None

    def _pulse(self) -> int | None:
        """The teacher touches this file between its engine's steps, once it has loaded."""
        with contextlib.suppress(OSError):
            return self.socket.with_name("pulse").stat().st_mtime_ns
        return None


def root_cause(output: str) -> str:
    """A worker logs its own error, and the process then ends with one that only points back."""
    logged = _LOGGED_ERROR.search(output)
    if logged:
        return logged[1]
    return output.strip().rpartition("\n")[2]


def _private_folder() -> Path:
    """Only this user can enter it, and the socket in it is the only way to the teacher."""
    parent = tempfile.gettempdir()
    if len(parent) >= _MAX_SOCKET_FOLDER:
        parent = "/tmp"
    return Path(tempfile.mkdtemp(prefix="motab-", dir=parent))
