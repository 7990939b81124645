"""A teacher through the OpenAI-compatible API alone, as a stock vLLM server offers it."""

import asyncio
import heapq
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import httpx
import msgspec
import numpy as np

from motab_train.engines.backend import Generation, Sampling, Scores, TopTokens
from motab_train.engines.connection import Connection, Passing, Refusal
from motab_train.engines.reference import PROBE_TEXT, score_rows
from motab_train.errors import RunError

T = TypeVar("T")
Row = dict[int, float]

_RESTART_SECONDS = 3  # no server starts in less
_MAX_DRIFT = 0.15  # nats a token; above bfloat16's noise between batches
_IMPOSSIBLE = -9999.0  # how the API writes -inf
# Sent explicitly, or the server would apply the model's own generation config.
_NO_PENALTIES = {
    "top_k": -1, "min_p": 0.0, "repetition_penalty": 1.0, "presence_penalty": 0.0,
    "frequency_penalty": 0.0,
}  # fmt: skip


class _Logprob(msgspec.Struct):
    logprob: float


class _Logprobs(msgspec.Struct):
    top_logprobs: list[dict[str, float]] = []


class _Choice(msgspec.Struct):
    finish_reason: Any = None
    token_ids: list[int] | None = None
    logprobs: _Logprobs | None = None
    prompt_token_ids: list[int] | None = None
    prompt_logprobs: list[msgspec.Raw] | None = None  # most rows are never looked at


class _Completion(msgspec.Struct):
    choices: list[_Choice] = []
    error: Any = None


async def served_context(connection: Connection, name: str) -> int | None:
    """The longest sequence of the model `name`, if the server says."""
    try:
        listing = msgspec.json.decode(await connection.get("/v1/models"))
        served = {model["id"]: model.get("max_model_len") for model in listing["data"]}
    except (msgspec.DecodeError, KeyError, TypeError):
        raise RunError(f"{connection.url} is not an OpenAI-compatible server.") from None
    if name not in served:
        raise RunError(
            f"{connection.url} serves {', '.join(served)}, not {name}. Correct teacher.model, "
            "or set teacher.served_name."
        )
    context: int | None = served[name]
    return context


def other_model(url: str, sign: object) -> RunError:
    return RunError(
        f"The server at {url} has come back with another model or other settings ({sign}). Start "
        "it as it was, and run this command again to resume."
    )


class OpenAIClient:
    """Implements `Backend`. Call `check` first."""

    context: int
    capacity: int | None = None

    def __init__(self, connection: Connection, name: str, vocabulary: int | None) -> None:
        self._connection, self._url, self._name = connection, connection.url, name
        self._vocabulary = vocabulary
        self._slots, self._checking = asyncio.Semaphore(connection.concurrency), asyncio.Lock()
        self._probe: Sequence[int] = ()
        self._first_scores: np.ndarray | None = None
        self._open, self._idle_since, self._failures = 0, math.inf, 0

    async def check(
        self, context: int | None, probe: Sequence[int], top_k: int, target_k: int
    ) -> None:
        try:  # with ids that any vocabulary has
            await self._send(lambda: self._rows([0, 1, 2], 1, 1))
            scores = True
        except Refusal as error:
            if top_k:
                raise RunError(
                    f"{self._url} cannot score a prompt, which this method needs, and which SGLang "
                    f"and closed APIs do not offer. Use `motab-train serve`, or vLLM. ({error})"
                ) from None
            scores = False
        echo = await self._send(
            lambda: self._complete(
                prompt=PROBE_TEXT, max_tokens=1, add_special_tokens=False, return_token_ids=True
            )
        )
        if not (context and echo.token_ids):
            lack = "the ids of the tokens that it writes" if context else "its max_model_len"
            raise RunError(f"{self._url} does not give {lack}. Use a vLLM server.")
        if echo.prompt_token_ids not in (None, list(probe)):
            raise RunError(f"{self._url} does not use the tokenizer of teacher.model.")
        self.context = context - 1  # a scoring request also samples one token
        rows = await self._send(lambda: self._rows(probe, 1, max(top_k, target_k))) if top_k else []
        if target_k:
            narrow = Sampling(1, temperature=1.0, top_p=0.01, target_k=max(2, target_k))
            rows += (await self._send(lambda: self._write(probe, narrow)))[1]
        if any(map(_is_processed, rows)):
            raise RunError(
                "the server does not return raw log-probabilities. Start it without "
                "--logprobs-mode."
            )
        if scores:
            self._first_scores = await self._send(lambda: self._token_scores(probe))
        self._probe = probe

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        new, rows = await self._send(lambda: self._write(ids, sampling))
        if self._vocabulary and max(new) >= self._vocabulary:
            # It has sampled its output layer's padding. The list is too long to send each time.
            known = list(range(self._vocabulary))
            new, rows = await self._send(
                lambda: self._write(ids, sampling, allowed_token_ids=known)
            )
        k = sampling.target_k
        return Generation(new, len(ids), _top(rows, k, len(ids)) if k else None)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        rows = await self._send(lambda: self._rows(ids, offsets[0], max(top_k, target_k)))
        targets = _top(rows, target_k, len(ids)) if target_k else None
        return Scores(*score_rows(rows, ids, offsets, top_k), len(ids), targets)

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        rows = await self._send(lambda: self._rows(ids, start, top_k))
        return _top(rows, top_k, len(ids), renormalised=True)

    async def _send(self, request: Callable[[], Awaitable[T]]) -> T:
        async def attempt() -> T:
            await self._check_same_model()
            self._open += 1
            try:
                result = await request()
            finally:
                self._open -= 1
                self._idle_since = time.monotonic()
            self._connection.heard()
            return result

        async with self._slots:
            return await self._connection.retried(attempt)

    async def _check_same_model(self) -> None:
        """A restart breaks the requests that are open, and goes unseen while there are none."""
        async with self._checking:
            idle = not self._open and time.monotonic() > self._idle_since + _RESTART_SECONDS
            failures = self._connection.failures
            if not (self._probe and (idle or failures > self._failures)):
                return
            try:
                await served_context(self._connection, self._name)
            except RunError as error:
                raise other_model(self._url, error) from None
            if self._first_scores is not None:
                drift = np.abs(await self._token_scores(self._probe) - self._first_scores).mean()
                if not drift < _MAX_DRIFT:
                    raise other_model(self._url, f"its scores have moved by {drift:.2g} nats")
            self._failures, self._idle_since = failures, time.monotonic()
            self._connection.heard()

    async def _token_scores(self, ids: Sequence[int]) -> np.ndarray:
        rows = await self._rows(ids, 1, 1)
        return np.array([row[token] for row, token in zip(rows, ids[1:], strict=True)])

    async def _write(
        self, ids: Sequence[int], sampling: Sampling, **fields: Any
    ) -> tuple[list[int], list[Row]]:
        k = sampling.target_k
        # No seed is sent: with one, a prompt that is prefilled in chunks crashes a CPU server.
        choices = await self._post(
            prompt=list(ids),
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            stop_token_ids=list(sampling.stop_ids),
            stop=sampling.stop_text,
            return_token_ids=True,
            stream=True,  # a gateway cuts a connection that stays silent
            stream_interval=8,
            **({"logprobs": k, "return_tokens_as_token_ids": True} if k else {}),
            **fields,
        )
        new = [token for choice in choices for token in choice.token_ids or ()]
        if not new:
            raise RunError(f"The server at {self._url} returned no token ids.")
        named = [
            row for choice in choices if choice.logprobs for row in choice.logprobs.top_logprobs
        ]
        try:
            rows = [{int(t.removeprefix("token_id:")): p for t, p in row.items()} for row in named]
        except ValueError:
            rows = []
        if k and (len(rows) != len(new) or min(map(len, rows)) < k):
            raise RunError(
                f"The server at {self._url} did not return the top {k} logprobs of every token "
                "that it wrote, which soft targets need."
            )
        return new, rows

    async def _rows(self, ids: Sequence[int], start: int, top_k: int) -> list[Row]:
        choice = await self._complete(
            prompt=list(ids), max_tokens=1, temperature=0, prompt_logprobs=top_k
        )
        decoder = msgspec.json.Decoder(dict[int, _Logprob])
        try:
            rows = [decoder.decode(row) for row in (choice.prompt_logprobs or [])[start:]]
        except msgspec.DecodeError:
            rows = []
        if len(rows) != len(ids) - start or any(
            token not in row or len(row) < top_k
            for row, token in zip(rows, ids[start:], strict=True)
        ):
            raise Refusal(
                f"The server at {self._url} did not return the top {top_k} prompt_logprobs for "
                "every token, which scoring needs.",
                200,
            )
        return [{token: entry.logprob for token, entry in row.items()} for row in rows]

    async def _complete(self, **fields: Any) -> _Choice:
        return (await self._post(**fields))[0]

    async def _post(self, **fields: Any) -> list[_Choice]:
        """The reply's one choice, or its pieces if it was streamed."""
        body = {"model": self._name, "ignore_eos": True, **_NO_PENALTIES, **fields}
        try:
            choices = await self._connection.post(
                "/v1/completions", self._read, msgspec.json.encode(body)
            )
        except Refusal as error:
            hint = " Raise the server's --max-logprobs." * ("greater than max" in str(error))
            raise Refusal(f"{error}{hint}", error.status) from None
        # A server that is shutting down answers 200 with whatever it had written so far.
        if not choices or choices[-1].finish_reason not in ("stop", "length"):
            raise Passing("the server did not finish the request")
        return choices

    async def _read(self, response: httpx.Response) -> list[_Choice]:
        if "event-stream" not in response.headers.get("Content-Type", ""):
            return self._choices(await response.aread())
        choices, rest = [], b""
        async for data in response.aiter_bytes():  # `aiter_lines` would split at U+2028 too
            *lines, rest = (rest + data).split(b"\n")
            for line in lines:
                if line.startswith(b"data:") and line[5:].strip() != b"[DONE]":
                    choices += self._choices(line[5:])
        return choices

    def _choices(self, data: bytes) -> list[_Choice]:
        try:
            reply = msgspec.json.decode(data, type=_Completion)
        except msgspec.DecodeError as error:
            raise RunError(f"The server at {self._url} sent no completion: {error}.") from None
        if reply.error:
            raise Passing(self._connection.quote(str(reply.error)))
        return reply.choices


def _is_processed(row: Row) -> bool:
    """Whether these are logits, or what is left of the distribution after top-p."""
    values = sorted(row.values(), reverse=True)
    return values[0] > 1e-3 or sum(map(math.exp, values)) > 1.01 or _IMPOSSIBLE in values[1:2]


def _top(rows: Sequence[Row], k: int, prefilled: int, renormalised: bool = False) -> TopTokens:
    ids = [heapq.nlargest(k, row, key=row.__getitem__) for row in rows]
    logprobs = np.array([[row[t] for t in top] for row, top in zip(rows, ids, strict=True)])
    if renormalised:
        logprobs -= np.logaddexp.reduce(logprobs, axis=1, keepdims=True)
    return TopTokens(np.array(ids, np.int32).tobytes(), logprobs.astype("f").tobytes(), prefilled)
