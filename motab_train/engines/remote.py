"""A teacher behind the OpenAI-compatible API of a stock vLLM server."""

import asyncio
import heapq
import logging
import math
import os
import random
import time
from collections.abc import Sequence
from typing import Any

import httpx
import msgspec
import numpy as np

from motab_train.config.settings import TeacherSettings
from motab_train.engines.backend import Generation, Sampling, Scores, TopTokens
from motab_train.engines.reference import PROBE_TEXT, score_rows
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)

_TRY_AGAIN = {408, 429, 500, 502, 503, 504}
_FIRST_CONTACT_SECONDS = 10
# A correction arrives whole, so a healthy server can be silent for a long time.
_TIMEOUT = httpx.Timeout(connect=10, read=3 * 3600, write=600, pool=None)
# Sent explicitly, or the server would apply the model's own generation config.
_NO_PENALTIES = {
    "top_k": -1, "min_p": 0.0, "repetition_penalty": 1.0, "presence_penalty": 0.0,
    "frequency_penalty": 0.0,
}  # fmt: skip


class _Logprob(msgspec.Struct):
    logprob: float


class _Choice(msgspec.Struct):
    finish_reason: str | None = None
    token_ids: list[int] | None = None
    prompt_token_ids: list[int] | None = None
    prompt_logprobs: list[msgspec.Raw] | None = None  # most rows are never looked at


class _Completion(msgspec.Struct):
    choices: list[_Choice]


class RemoteTeacher:
    """Implements `Backend`. Call `connect` first."""

    context: int
    capacity: int | None = None

    def __init__(self, settings: TeacherSettings, model: str) -> None:
        assert settings.url is not None
        self._url = settings.url.rstrip("/").removesuffix("/v1")
        self._name = settings.served_name or model
        names = (
            [settings.api_key_env] if settings.api_key_env else ["VLLM_API_KEY", "OPENAI_API_KEY"]
        )
        self._key_name = next((name for name in names if os.environ.get(name)), names[0])
        self._key = os.environ.get(self._key_name, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise UserError(f"{self._key_name} holds characters that a key cannot have.")
        self._retry_seconds = settings.retry_seconds
        self._patience = min(settings.retry_seconds, _FIRST_CONTACT_SECONDS)
        self._slots = asyncio.Semaphore(settings.max_concurrency)
        self._last_warning = -math.inf
        self._http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {self._key}"} if self._key else {},
            timeout=_TIMEOUT,
            limits=httpx.Limits(max_connections=settings.max_concurrency),
        )

    async def connect(self, probe: Sequence[int], top_k: int) -> None:
        """Checks that the server has the model and gives what scoring needs.

        `probe` is `PROBE_TEXT` in the teacher's own tokens.
        """
        try:
            await self._check(probe, top_k)
        except RunError as error:
            raise UserError(f"teacher.url: {error}") from None
        self._patience = self._retry_seconds

    async def close(self) -> None:
        await self._http.aclose()

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        # No seed is sent: with one, a prompt that is prefilled in chunks crashes a CPU server.
        choice = await self._complete(
            prompt=list(ids),
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            stop_token_ids=list(sampling.stop_ids),
            stop=sampling.stop_text,
            return_token_ids=True,
        )
        if not choice.token_ids:
            raise RunError(f"The server at {self._url} returned no token ids.")
        return Generation(choice.token_ids, len(ids))

    async def score(self, ids: Sequence[int], offsets: Sequence[int], top_k: int) -> Scores:
        rows = await self._rows(ids, offsets[0], top_k)
        return Scores(*score_rows(rows, ids, offsets, top_k), len(ids))

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        rows = await self._rows(ids, start, top_k)
        tokens = [heapq.nlargest(top_k, row, key=row.__getitem__) for row in rows]
        logprobs = np.array([[row[t] for t in top] for row, top in zip(rows, tokens, strict=True)])
        logprobs -= np.logaddexp.reduce(logprobs, axis=1, keepdims=True)
        return TopTokens(
            np.array(tokens, np.int32).tobytes(), logprobs.astype(np.float32).tobytes(), len(ids)
        )

    async def _check(self, probe: Sequence[int], top_k: int) -> None:
        try:
            listing = msgspec.json.decode(await self._send("GET", "/v1/models"))
            served = {model["id"]: model.get("max_model_len") for model in listing["data"]}
        except (msgspec.DecodeError, KeyError, TypeError):
            raise RunError(f"{self._url} is not an OpenAI-compatible server.") from None
        if self._name not in served:
            raise RunError(
                f"{self._url} serves {', '.join(served)}, not {self._name}. Correct teacher.model, "
                "or set teacher.served_name."
            )
        if not served[self._name]:
            raise RunError(f"{self._url} does not give its max_model_len. Use a vLLM server.")
        self.context = served[self._name] - 1  # a scoring request also samples one token
        echo = await self._complete(
            prompt=PROBE_TEXT, max_tokens=1, add_special_tokens=False, return_token_ids=True
        )
        if echo.prompt_token_ids != list(probe):
            raise RunError(f"{self._url} does not use the tokenizer of teacher.model.")
        rows = await self._rows(probe, 1, top_k)
        if any(max(row.values()) > 1e-3 or sum(map(math.exp, row.values())) > 1.01 for row in rows):
            raise RunError("the server returns logits. Start it without --logprobs-mode.")

    async def _rows(self, ids: Sequence[int], start: int, top_k: int) -> list[dict[int, float]]:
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
            raise RunError(
                f"The server at {self._url} did not return the top {top_k} prompt_logprobs for "
                "every token, which scoring needs."
            )
        return [{token: entry.logprob for token, entry in row.items()} for row in rows]

    async def _complete(self, **fields: Any) -> _Choice:
        body = {"model": self._name, "ignore_eos": True, **_NO_PENALTIES, **fields}
        reply = await self._send("POST", "/v1/completions", body)
        try:
            return msgspec.json.decode(reply, type=_Completion).choices[0]
        except (msgspec.DecodeError, IndexError) as error:
            raise RunError(f"The server at {self._url} sent no completion: {error}.") from None

    async def _send(self, method: str, path: str, body: dict[str, Any] | None = None) -> bytes:
        delay, deadline = 0.25, math.inf
        async with self._slots:
            while True:
                outcome = await self._try(method, path, body)
                if isinstance(outcome, bytes):
                    return outcome
                now = time.monotonic()
                deadline = min(deadline, now + self._patience)
                if now >= deadline:
                    raise RunError(
                        f"The teacher at {self._url} has not answered for {self._patience:g} s "
                        f"({outcome}). Check that it is running."
                    )
                if now > self._last_warning + 60:
                    self._last_warning = now
                    log.warning("The teacher at %s failed (%s); retrying.", self._url, outcome)
                await asyncio.sleep(min(delay * random.uniform(0.5, 1), deadline - now))
                delay = min(2 * delay, 15)

    async def _try(self, method: str, path: str, body: dict[str, Any] | None) -> bytes | str:
        """The reply, or why another try may help."""
        try:
            response = await self._http.request(method, self._url + path, json=body)
        except httpx.TransportError as error:
            return type(error).__name__
        if response.status_code in _TRY_AGAIN:
            return f"status {response.status_code}"
        if response.status_code in (401, 403):
            raise RunError(f"{self._url} refused our key. Set {self._key_name} to the right one.")
        if not response.is_success:
            text = response.text.replace(self._key, "[key]") if self._key else response.text
            hint = " Raise the server's --max-logprobs." if "logprobs" in text else ""
            raise RunError(f"{self._url} answered {response.status_code}: {text[:300]}{hint}")
        if body is not None and _was_aborted(response.content):
            return "the server aborted the request"
        return response.content


def _was_aborted(reply: bytes) -> bool:
    """A server that is shutting down answers 200 with whatever it had written so far."""
    try:
        choices = msgspec.json.decode(reply, type=_Completion).choices
    except msgspec.DecodeError:
        return False  # `_complete` reports it
    return any(choice.finish_reason not in ("stop", "length") for choice in choices)
