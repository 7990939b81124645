"""A teacher behind a URL: `motab-train serve`, or else a plain vLLM server."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import httpx
import msgspec

from motab_train.config.settings import TeacherSettings
from motab_train.engines import calls
from motab_train.engines.backend import Backend, Generation, Sampling, Scores
from motab_train.engines.connection import Connection, Refusal, TransientError
from motab_train.engines.openai_client import OpenAIClient, other_model, served_context
from motab_train.errors import RunError, UserError

T = TypeVar("T")

_BATCH_TOKENS = 2**17  # under the 1 MB to which gateways often limit a body
_LONGEST_STEP_SECONDS = 120


class RemoteTeacher:
    """A `Backend` that finds out which kind of server it has. Call `connect` first."""

    context: int
    capacity: int | None = None  # a plain server reads no prefix from its cache
    weights: str | None = None  # their digest, if the server gives it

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
            description = await connection.retried(self._description)
            if description is None:
                plain = OpenAIClient(connection, self._name, vocabulary)
                await plain.check(context, probe, top_k, target_k)
                self._client = plain
            elif description.probe == list(probe):
                self._client = _ServeClient(connection, description)
                self.capacity, self.weights = description.capacity, description.weights
            else:
                raise RunError(f"{connection.url} does not use the tokenizer of teacher.model.")
        except RunError as error:
            raise UserError(f"teacher.url: {error}") from None
        self.context = self._client.context

    @property
    def is_plain(self) -> bool:
        return isinstance(self._client, OpenAIClient)

    async def probe_scores(self, probe: Sequence[int]) -> list[float] | None:
        """Each token's log-probability. None from a server that cannot score a prompt."""
        if isinstance(self._client, OpenAIClient):
            return None if self._client.first_scores is None else self._client.first_scores.tolist()
        ids = probe[: self.context]
        return (await self.score(ids, range(1, len(ids) + 1), top_k=1)).logprobs

    async def close(self) -> None:
        if isinstance(self._client, _ServeClient):
            await self._client.close()
        await self._connection.close()

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return await self._client.generate(ids, sampling)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        return await self._client.score(ids, offsets, top_k, target_k)

    async def _description(self) -> calls.Description | None:
        """None from a server that lacks our route."""
        try:
            body = await self._connection.get(calls.ROUTE)
            return msgspec.json.decode(body, type=calls.Description)
        except (Refusal, msgspec.DecodeError):
            return None


class _ServeClient(calls.Client):
    """Carries calls to `motab-train serve`."""

    def __init__(self, connection: Connection, description: calls.Description) -> None:
        self.context = description.context
        # A correction keeps its request open for minutes, and must not keep scores waiting.
        slots = asyncio.Semaphore(connection.concurrency)
        self._writing = _Batcher(connection, description.model, slots)
        self._scoring = _Batcher(connection, description.model, slots)

    async def ask(self, call: calls.Call, result_type: type[T]) -> T:
        batcher = self._writing if isinstance(call, calls.Generate) else self._scoring
        return msgspec.msgpack.decode(await batcher.ask(call), type=result_type)

    async def close(self) -> None:
        tasks = self._writing.tasks | self._scoring.tasks
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@dataclass(frozen=True)
class _Pending:
    call: calls.Call
    reply: asyncio.Future[msgspec.Raw]


class _Batcher:
    """Sends together the calls that have gathered, each time that a request may be opened."""

    def __init__(self, connection: Connection, model: str, slots: asyncio.Semaphore) -> None:
        self._connection = connection
        self._model = model
        self._shared_slots = slots
        self._own_slots = asyncio.Semaphore(max(1, connection.concurrency // 2))
        self._queue: deque[_Pending] = deque()
        self.tasks: set[asyncio.Task[None]] = set()

    async def ask(self, call: calls.Call) -> msgspec.Raw:
        pending = _Pending(call, asyncio.get_running_loop().create_future())
        self._queue.append(pending)
        if len(self._queue) == 1:
            self._start_sending()
        return await pending.reply

    def _start_sending(self) -> None:
        task = asyncio.create_task(self._send())
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    def _take_batch(self) -> list[_Pending]:
        batch: list[_Pending] = []
        tokens = 0
        while self._queue and len(batch) < calls.MAX_BATCH_CALLS and tokens < _BATCH_TOKENS:
            pending = self._queue.popleft()
            batch.append(pending)
            tokens += len(pending.call.ids)
        if self._queue:
            self._start_sending()
        return batch

    async def _send(self) -> None:
        async with self._own_slots, self._shared_slots:
            batch = self._take_batch()
            task = asyncio.current_task()

            def hang_up_if_unwanted(reply: asyncio.Future[msgspec.Raw]) -> None:
                if task and reply.cancelled() and not _unanswered(batch):
                    task.cancel()

            for pending in batch:
                pending.reply.add_done_callback(hang_up_if_unwanted)
            try:
                await self._connection.retried(lambda: self._attempt(_unanswered(batch)))
            except Exception as error:
                if isinstance(error, Refusal) and error.status in (404, 409):
                    error = other_model(self._connection.url, error)
                for pending in _unanswered(batch):
                    pending.reply.set_exception(error)

    async def _attempt(self, batch: list[_Pending]) -> None:
        if not batch:
            return
        body = calls.Batch(self._model, [pending.call for pending in batch])
        await self._connection.request(
            calls.ROUTE,
            lambda response: self._read(response, batch),
            msgspec.msgpack.encode(body),
            calls.MEDIA_TYPE,
            silence=max(self._connection.retry_seconds, _LONGEST_STEP_SECONDS),
        )

    async def _read(self, response: httpx.Response, batch: list[_Pending]) -> None:
        received = bytearray()
        async for data in response.aiter_bytes():
            received += data
            while (message := calls.pop_frame(received)) is not None:
                if message:  # an empty one only says that the engine is alive
                    self._deliver(message, batch)
                self._connection.note_progress()
        if _unanswered(batch):
            raise TransientError("the server did not finish the request")

    def _deliver(self, message: bytes, batch: list[_Pending]) -> None:
        answer = msgspec.msgpack.decode(message, type=calls.Answer)
        if answer.error:
            raise TransientError(self._connection.quote(answer.error))
        reply = batch[answer.number].reply
        if not reply.done():
            reply.set_result(answer.result)


def _unanswered(batch: list[_Pending]) -> list[_Pending]:
    return [pending for pending in batch if not pending.reply.done()]
