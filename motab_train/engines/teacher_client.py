"""A rank's connection to the teacher process of its node."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from motab_train.base import _out_of_memory, stopping
from motab_train.engines import wire
from motab_train.engines.backend import Generation, Sampling, Scores, TopTokens
from motab_train.errors import RunError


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

    async def wait_for_scores(self) -> bool:
        """For `Engine.before_step`, without turns. Returns whether it had to wait."""
        return bool(self._scoring) and await self._scored.wait()

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        return msgspec.convert(await self.call("top_tokens", ids, start, top_k), TopTokens)

    async def call(self, operation: str, *args: Any) -> Any:
        if self._reading.done():
            raise stopping.reason() or self._died
        number = next(self._numbers)
        self._waiting[number] = reply = asyncio.get_running_loop().create_future()
        wire.send(self._writer, (number, operation, args))
        try:
            return await reply
        finally:
            del self._waiting[number]

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while message := await wire.receive(reader):
            number, error, result = message
            reply = self._waiting.get(number)
            if reply is None or reply.done():
                continue
            if error is None:
                reply.set_result(result)
            else:
                fix = _out_of_memory.advice("teacher", error)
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
