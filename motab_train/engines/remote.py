"""A teacher behind a URL: `motab-train serve`, or else a stock vLLM server."""

import asyncio
import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import httpx
import msgspec

from motab_train.config.settings import TeacherSettings
from motab_train.engines import connection as _calls
from motab_train.engines.backend import Backend, Generation, Sampling, Scores, TopTokens
from motab_train.engines.connection import ROUTE, Connection, Description, Passing, Refusal
from motab_train.engines.openai_client import OpenAIClient, other_model, served_context
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)

_BATCH_TOKENS = 2**17  # under the 1 MB to which gateways often limit a body
_LONGEST_STEP_SECONDS = 120


@dataclass(frozen=True)
class _Pending:
    call: _calls.Call
    kind: type
    reply: asyncio.Future[Any]


class _Lane:
    """Sends together whatever has gathered, each time that a request may be opened."""

    def __init__(self, connection: Connection, model: str, slots: asyncio.Semaphore) -> None:
        self._connection, self._model, self._slots = connection, model, slots
        self._own_slots = asyncio.Semaphore(max(1, connection.concurrency // 2))
        self._queue: deque[_Pending] = deque()
        self.tasks: set[asyncio.Task[None]] = set()

    async def ask(self, call: _calls.Call, kind: type) -> Any:
        reply = asyncio.get_running_loop().create_future()
        self._queue.append(_Pending(call, kind, reply))
        if len(self._queue) == 1:
            self._start()
        return await reply

    def _start(self) -> None:
        self.tasks.add(task := asyncio.create_task(self._send()))
        task.add_done_callback(self.tasks.discard)

    def _take(self) -> list[_Pending]:
        batch: list[_Pending] = []
        tokens = 0
        while self._queue and len(batch) < _calls.MAX_CALLS and tokens < _BATCH_TOKENS:
            batch.append(self._queue.popleft())
            tokens += len(batch[-1].call.ids)
        if self._queue:
            self._start()
        return batch

    async def _send(self) -> None:
        async with self._own_slots, self._slots:
            batch, task = self._take(), asyncio.current_task()

            def hang_up_if_unwanted(reply: asyncio.Future[Any]) -> None:
                if task and reply.cancelled() and all(one.reply.done() for one in batch):
                    task.cancel()

            for one in batch:
                one.reply.add_done_callback(hang_up_if_unwanted)
            try:
                await self._connection.retried(lambda: self._attempt(batch))
            except Exception as error:
                if isinstance(error, Refusal) and error.status in (404, 409):
                    error = other_model(self._connection.url, error)
                for one in batch:
                    if not one.reply.done():
                        one.reply.set_exception(error)

    async def _attempt(self, batch: list[_Pending]) -> None:
        connection, batch = self._connection, [one for one in batch if not one.reply.done()]

        async def read(response: httpx.Response) -> None:
            data = bytearray()
            async for more in response.aiter_bytes():
                data += more
                while len(data) >= (end := 8 + int.from_bytes(data[:8], "little")):
                    if end > 8:
                        self._deliver(batch, bytes(data[8:end]))
                    del data[:end]
                    connection.heard()
            if not all(one.reply.done() for one in batch):
                raise Passing("the server did not finish the request")

        if batch:
            body = msgspec.msgpack.encode(_calls.Batch(self._model, [one.call for one in batch]))
            silence = max(connection.patience, _LONGEST_STEP_SECONDS)
            await connection.once(_calls.ROUTE, read, body, _calls.MEDIA_TYPE, silence=silence)

    def _deliver(self, batch: list[_Pending], frame: bytes) -> None:
        answer = msgspec.msgpack.decode(frame, type=_calls.Answer)
        if answer.error:
            raise Passing(self._connection.quote(answer.error))
        if not (one := batch[answer.index]).reply.done():
            one.reply.set_result(msgspec.msgpack.decode(answer.result, type=one.kind))


class FusedClient:
    """Implements `Backend`."""

    capacity: int | None = None  # other runs share the cache

    def __init__(self, connection: Connection, description: _calls.Description) -> None:
        self.context = description.context
        # A correction keeps its request open for minutes, and must not keep scores waiting.
        slots = asyncio.Semaphore(connection.concurrency)
        self._writing = _Lane(connection, description.model, slots)
        self._scoring = _Lane(connection, description.model, slots)

    async def close(self) -> None:
        tasks = [*self._writing.tasks, *self._scoring.tasks]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return await self._writing.ask(_calls.Generate(list(ids), sampling), Generation)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        call = _calls.Score(list(ids), list(offsets), top_k, target_k)
        return await self._scoring.ask(call, Scores)

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        return await self._scoring.ask(_calls.Top(list(ids), start, top_k), TopTokens)


class RemoteTeacher:
    """Implements `Backend`. Call `connect` first."""

    context: int
    capacity: int | None = None

    def __init__(self, settings: TeacherSettings, model: str) -> None:
        self._name = settings.served_name or model
        self._connection = Connection(settings)
        self._client: Backend = OpenAIClient(self._connection, self._name, None)

    async def connect(
        self, probe: Sequence[int], top_k: int, target_k: int = 0, vocabulary: int | None = None
    ) -> None:
        """Checks that the server has the model and gives what is needed.

        `probe` is `PROBE_TEXT` in the teacher's own tokens. `top_k` is 0 if nothing is scored, and
        `target_k` is 0 without soft targets. No id from `vocabulary` on will be generated.
        """
        connection = self._connection
        try:
            context = await connection.retried(lambda: served_context(connection, self._name))
            if description := await connection.retried(self._description):
                if description.probe != list(probe):
                    raise RunError(f"{connection.url} does not use the tokenizer of teacher.model.")
                self._client = FusedClient(connection, description)
            else:
                self._client = stock = OpenAIClient(connection, self._name, vocabulary)
                await stock.check(context, probe, top_k, target_k)
        except RunError as error:
            raise UserError(f"teacher.url: {error}") from None
        self.context = self._client.context
        if top_k and not description:
            log.warning(
                "%s is a stock server. For every window it reads the whole trajectory again and "
                "returns %d entries a token, which is many times slower than `motab-train serve`.",
                *(connection.url, max(top_k, target_k) + 1),
            )

    async def close(self) -> None:
        if isinstance(self._client, FusedClient):
            await self._client.close()
        await self._connection.close()

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return await self._client.generate(ids, sampling)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        return await self._client.score(ids, offsets, top_k, target_k)

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        return await self._client.top_tokens(ids, start, top_k)

    async def _description(self) -> Description | None:
        try:
            return msgspec.json.decode(await self._connection.get(ROUTE), type=Description)
        except (Refusal, msgspec.DecodeError):
            return None
