"""A teacher through the OpenAI-compatible API alone, as a plain vLLM server offers it."""

import asyncio
import heapq
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import httpx
import msgspec
import numpy as np

from motab_train.engines.backend import Generation, Sampling, Scores, TopTokens
from motab_train.engines.connection import Connection, Refusal, TransientError
from motab_train.engines.reference import PROBE_TEXT, score_rows
from motab_train.errors import RunError

T = TypeVar("T")
_Row = dict[int, float]  # one position's log-probabilities, by token id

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
    finish_reason: object = None
    token_ids: list[int] | None = None
    logprobs: _Logprobs | None = None
    prompt_token_ids: list[int] | None = None
    prompt_logprobs: list[msgspec.Raw] | None = None  # most rows are never looked at


class _Completion(msgspec.Struct):
    choices: list[_Choice] = []
    error: object = None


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
    """A `Backend` on /v1/completions. Call `check` first."""

    context: int
    capacity: int | None = None

    def __init__(self, connection: Connection, name: str, vocabulary: int | None) -> None:
        self._connection = connection
        self._url = connection.url
        self._name = name
        self._vocabulary = vocabulary
        self._slots = asyncio.Semaphore(connection.concurrency)
        # These are for noticing a server that has come back with another model.
        self._checking = asyncio.Lock()
        self._probe: Sequence[int] = ()
        self.first_scores: np.ndarray | None = None
        self._open_requests = 0
        self._idle_since = math.inf
        self._failures_at_last_check = 0

    async def check(
        self, context: int | None, probe: Sequence[int], top_k: int, target_k: int
    ) -> None:
        """The arguments are those of `RemoteTeacher.connect`, and the server's `served_context`."""
        can_score = await self._can_score(needed=top_k > 0)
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
        await self._check_raw_logprobs(probe, top_k, target_k)
        if can_score:
            self.first_scores = await self._send(lambda: self._token_scores(probe))
        self._probe = probe

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        written, rows = await self._send(lambda: self._write(ids, sampling))
        if self._vocabulary and max(written) >= self._vocabulary:
            # It has sampled its output layer's padding. The list is too long to send each time.
            known = list(range(self._vocabulary))
            written, rows = await self._send(
                lambda: self._write(ids, sampling, allowed_token_ids=known)
            )
        return Generation(written, len(ids), _targets(rows, sampling.target_k, len(ids)))

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        rows = await self._send(lambda: self._rows(ids, offsets[0], max(top_k, target_k)))
        means, entropies = score_rows(rows, ids, offsets, top_k)
        return Scores(means, entropies, len(ids), _targets(rows, target_k, len(ids)))

    async def _can_score(self, needed: bool) -> bool:
        try:
            await self._send(lambda: self._rows([0, 1, 2], 1, 1))  # ids that any vocabulary has
        except Refusal as error:
            if needed:
                raise RunError(
                    f"{self._url} cannot score a prompt, which this method needs, and which SGLang "
                    f"and closed APIs do not offer. Use `motab-train serve`, or vLLM. ({error})"
                ) from None
            return False
        return True

    async def _check_raw_logprobs(self, probe: Sequence[int], top_k: int, target_k: int) -> None:
        rows: list[_Row] = []
        if top_k:
            rows += await self._send(lambda: self._rows(probe, 1, max(top_k, target_k)))
        if target_k:
            narrow = Sampling(1, temperature=1.0, top_p=0.01, target_k=max(2, target_k))
            _, written_rows = await self._send(lambda: self._write(probe, narrow))
            rows += written_rows
        if any(map(_is_processed, rows)):
            raise RunError(
                "the server does not return raw log-probabilities. Start it without "
                "--logprobs-mode."
            )

    async def _send(self, request: Callable[[], Awaitable[T]]) -> T:
        async def attempt() -> T:
            await self._check_same_model()
            self._open_requests += 1
            try:
                result = await request()
            finally:
                self._open_requests -= 1
                self._idle_since = time.monotonic()
            self._connection.note_progress()
            return result

        async with self._slots:
            return await self._connection.retried(attempt)

    async def _check_same_model(self) -> None:
        """A restart breaks the requests that are open, and goes unseen while there are none."""
        async with self._checking:
            if not self._probe:  # `check` has not yet finished
                return
            idle_long_enough = time.monotonic() > self._idle_since + _RESTART_SECONDS
            was_idle = idle_long_enough and not self._open_requests
            failures = self._connection.failures
            if not was_idle and failures <= self._failures_at_last_check:
                return
            try:
                await served_context(self._connection, self._name)
            except RunError as error:
                raise other_model(self._url, error) from None
            if self.first_scores is not None:
                scores = await self._token_scores(self._probe)
                drift = np.abs(scores - self.first_scores).mean()
                if not drift < _MAX_DRIFT:
                    raise other_model(self._url, f"its scores have moved by {drift:.2g} nats")
            self._failures_at_last_check = failures
            self._idle_since = time.monotonic()
            self._connection.note_progress()

    async def _token_scores(self, ids: Sequence[int]) -> np.ndarray:
        rows = await self._rows(ids, 1, 1)
        return np.array([row[token] for row, token in zip(rows, ids[1:], strict=True)])

    async def _write(
        self, ids: Sequence[int], sampling: Sampling, **fields: object
    ) -> tuple[list[int], list[_Row]]:
        """The new tokens, and for soft targets a row for each."""
        target_k = sampling.target_k
        if target_k:
            fields |= {"logprobs": target_k, "return_tokens_as_token_ids": True}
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
            **fields,
        )
        written = [token for choice in choices for token in choice.token_ids or ()]
        if not written:
            raise RunError(f"The server at {self._url} returned no token ids.")
        rows = _written_rows(choices)
        if target_k and (len(rows) != len(written) or min(map(len, rows)) < target_k):
            raise RunError(
                f"The server at {self._url} did not return the top {target_k} logprobs of every "
                "token that it wrote, which soft targets need."
            )
        return written, rows

    async def _rows(self, ids: Sequence[int], start: int, top_k: int) -> list[_Row]:
        """The rows that predict `ids[start:]`."""
        choice = await self._complete(
            prompt=list(ids), max_tokens=1, temperature=0, prompt_logprobs=top_k
        )
        rows = _prompt_rows(choice, start)
        scored = ids[start:]
        complete = len(rows) == len(scored) and all(
            token in row and len(row) >= top_k for row, token in zip(rows, scored, strict=True)
        )
        if not complete:
            raise Refusal(
                f"The server at {self._url} did not return the top {top_k} prompt_logprobs for "
                "every token, which scoring needs.",
                200,
            )
        return rows

    async def _complete(self, **fields: object) -> _Choice:
        choices = await self._post(**fields)
        return choices[0]

    async def _post(self, **fields: object) -> list[_Choice]:
        """The reply's one choice, or its pieces if it was streamed."""
        body = {"model": self._name, "ignore_eos": True, **_NO_PENALTIES, **fields}
        try:
            choices = await self._connection.post(
                "/v1/completions", self._read, msgspec.json.encode(body)
            )
        except Refusal as error:
            if "greater than max" not in str(error):
                raise
            raise Refusal(f"{error} Raise the server's --max-logprobs.", error.status) from None
        # A server that is shutting down answers 200 with whatever it had written so far.
        if not choices or choices[-1].finish_reason not in ("stop", "length"):
            raise TransientError("the server did not finish the request")
        return choices

    async def _read(self, response: httpx.Response) -> list[_Choice]:
        if "event-stream" not in response.headers.get("Content-Type", ""):
            return self._choices(await response.aread())
        choices = []
        unfinished_line = b""
        async for data in response.aiter_bytes():  # `aiter_lines` would split at U+2028 too
            *lines, unfinished_line = (unfinished_line + data).split(b"\n")
            for line in lines:
                event = line.removeprefix(b"data:")
                if line.startswith(b"data:") and event.strip() != b"[DONE]":
                    choices += self._choices(event)
        return choices

    def _choices(self, data: bytes) -> list[_Choice]:
        try:
            reply = msgspec.json.decode(data, type=_Completion)
        except msgspec.DecodeError as error:
            raise RunError(f"The server at {self._url} sent no completion: {error}.") from None
        if reply.error:
            raise TransientError(self._connection.quote(str(reply.error)))
        return reply.choices


def _prompt_rows(choice: _Choice, start: int) -> list[_Row]:
    """Empty if the server sent something else."""
    decoder = msgspec.json.Decoder(dict[int, _Logprob])
    encoded = choice.prompt_logprobs or []
    try:
        rows = [decoder.decode(row) for row in encoded[start:]]
    except msgspec.DecodeError:
        return []
    return [{token: entry.logprob for token, entry in row.items()} for row in rows]


def _written_rows(choices: list[_Choice]) -> list[_Row]:
    """Empty if the server names its tokens by their text, and not by their ids."""
    named = [row for choice in choices if choice.logprobs for row in choice.logprobs.top_logprobs]
    try:
        return [
            {int(name.removeprefix("token_id:")): logprob for name, logprob in row.items()}
            for row in named
        ]
    except ValueError:
        return []


def _is_processed(row: _Row) -> bool:
    """Whether these are logits, or what is left of the distribution after top-p."""
    values = sorted(row.values(), reverse=True)
    if values[0] > 1e-3 or sum(map(math.exp, values)) > 1.01:
        return True
    return len(values) > 1 and values[1] == _IMPOSSIBLE


def _targets(rows: Sequence[_Row], target_k: int, prefilled: int) -> TopTokens | None:
    if not target_k:
        return None
    ids = [heapq.nlargest(target_k, row, key=row.__getitem__) for row in rows]
    logprobs = [[row[token] for token in top] for row, top in zip(rows, ids, strict=True)]
    return TopTokens(
        np.array(ids, np.int32).tobytes(), np.array(logprobs, np.float32).tobytes(), prefilled
    )
