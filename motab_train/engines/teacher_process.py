"""A rank's side of its node's teacher process: starting, calling, watching and stopping it."""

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
from typing import Any

import msgspec

from motab_train.distributed import stopping, watchdog
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores, TopTokens
from motab_train.engines.environment import teacher_environment
from motab_train.errors import RunError
from motab_train.utils import machine


def send(writer: asyncio.StreamWriter, message: Any) -> None:
    data = msgspec.msgpack.encode(message)
    writer.write(len(data).to_bytes(8, "little") + data)


async def receive(reader: asyncio.StreamReader) -> Any:
    """The next message, or None when the other side has gone."""
    try:
        size = int.from_bytes(await reader.readexactly(8), "little")
        return msgspec.msgpack.decode(await reader.readexactly(size))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None


class TeacherClient:
    """Implements `Backend`. Call `connect` first."""

    context: int
    capacity: int | None
    scoring_backend: str

    def __init__(self, socket: Path, log: Path, on_lost: Callable[[], None] | None = None) -> None:
        self._socket, self._on_lost = socket, on_lost
        self._died = RunError(f"The teacher's process has died. Its log is {log}.")
        self._log = log
        self._scoring, self._scored = 0, asyncio.Event()
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}

    async def connect(self) -> None:
        try:
            reader, self._writer = await asyncio.open_unix_connection(self._socket)
        except OSError:
            raise self._loss() from None
        self._reading = asyncio.create_task(self._read(reader))
        self.context, self.capacity, self.scoring_backend = await self.call("describe")

    async def close(self) -> None:
        self._on_lost = None
        if hasattr(self, "_writer"):  # a failure to connect must stay the error that is shown
            self._writer.transport.abort()  # `close` would wait for a stuck teacher to read
            await self._reading

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return msgspec.convert(await self.call("generate", ids, sampling), Generation)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        args = (ids, offsets, top_k, target_k) if target_k else (ids, offsets, top_k)
        self._scoring += 1
        self._scored.clear()
        try:
            return msgspec.convert(await self.call("score", *args), Scores)
        finally:
            self._scoring -= 1
            if not self._scoring:
                self._scored.set()

    async def check(self, ids: Sequence[int]) -> float:
        return await self.call("check", ids)

    async def sleep(self) -> None:
        await self.call("sleep")

    async def wake(self) -> None:
        await self.call("wake")

    async def reset_cache(self) -> None:
        await self.call("reset_cache")

    async def switch(self, rank: int, wants: Sequence[str], yields: bool) -> str | None:
        return await self.call("switch", rank, wants, yields)

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        return msgspec.convert(await self.call("top_tokens", ids, start, top_k), TopTokens)

    async def call(self, operation: str, *args: Any) -> Any:
        if self._reading.done():
            raise stopping.reason() or self._died
        number = next(self._numbers)
        self._waiting[number] = reply = asyncio.get_running_loop().create_future()
        send(self._writer, (number, operation, args))
        try:
            return await reply
        finally:
            del self._waiting[number]

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while message := await receive(reader):
            number, error, result = message
            reply = self._waiting.get(number)
            if reply is None or reply.done():
                continue
            if error is None:
                reply.set_result(result)
            else:
                fix = machine.advice("teacher", error)
                reply.set_exception(
                    RunError(f"The teacher failed: {error} Its log is {self._log}.{fix}")
                )
        loss = self._loss()
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_exception(loss)

    def _loss(self) -> Exception:
        """The rank that owns the process learns why it ended, and asks the run to stop."""
        if self._on_lost:
            self._on_lost()
        return stopping.reason() or self._died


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
        watchdog.stall_seconds()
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
        self._family = watchdog.Family(self.process.pid)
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
        return f"{cause}. Its log is {self.log}.{machine.advice('teacher', cause)}"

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
        stopped, busy, stuck = (watchdog.Silence() for _ in range(3))
        pulse, lines = None, b""
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            while True:
                ended = self._ends_within(watchdog.TICK_SECONDS)
                lines = lines.rpartition(b"\n")[2][-200:] + log.read()
                if failure := _WORKER_FAILED.search(lines):
                    self._ends_within(2 * watchdog.TICK_SECONDS)  # while the traceback is written
                    died = b"died" in failure[0]
                    cause = failure[0].decode() if died else root_cause(self._output())
                    return f"A tensor-parallel worker of the teacher failed: {cause}"
                if ended:
                    return None
                before, pulse = pulse, self._last_pulse()
                answers, ending = pulse != before, stopping.is_requested()
                moves = answers or not self._told_to_load or self._family.has_moved_bytes()
                frozen = not answers and any(map(watchdog.is_stopped, self._family.members))
                if stopped.seconds(not frozen) > watchdog.stopped_seconds(ending):
                    return "The teacher, or one of its workers, was stopped and not continued"
                if busy.seconds(answers or not ending) > watchdog.STOPPING_SECONDS:
                    return "The teacher was busy when the run had to stop"
                if stuck.seconds(moves) > watchdog.stall_seconds():
                    return watchdog.stalled("The teacher")

    def _ends_within(self, seconds: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        return self.process.returncode is not None

    def _last_pulse(self) -> int | None:
        """The server touches this file between its engine's steps, once it has loaded."""
        with contextlib.suppress(OSError):
            return self.socket.with_name("pulse").stat().st_mtime_ns
        return None
