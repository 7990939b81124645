"""HTTP to a served teacher: its key, and trying again while it is away."""

import asyncio
import ipaddress
import logging
import math
import os
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Annotated, TypeVar

import httpx
import msgspec

from motab_train.config.settings import TeacherSettings
from motab_train.engines.backend import Sampling
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)

# GET on `ROUTE` describes the server. POST takes a `Batch` as msgpack, and streams back a frame for
# each call as it finishes: 8 bytes of length, then an `Answer`. An empty frame says that the engine
# is alive. Calls travel in batches because an HTTP request costs more than a short one does.


ROUTE = "/v1/motab/1"  # the number changes with these types
MEDIA_TYPE = "application/msgpack"
MAX_CALLS = 256
PULSE_SECONDS = 5


class Description(msgspec.Struct, frozen=True):
    context: int
    probe: list[int]  # PROBE_TEXT in the server's tokens
    model: str  # a digest of its weights and dtype


class Generate(msgspec.Struct, frozen=True, tag=True):
    ids: list[int]
    sampling: Sampling


class Score(msgspec.Struct, frozen=True, tag=True):
    ids: list[int]
    offsets: list[int]
    top_k: int
    target_k: int


class Top(msgspec.Struct, frozen=True, tag=True):
    ids: list[int]
    start: int
    top_k: int


Call = Generate | Score | Top


class Batch(msgspec.Struct, frozen=True):
    model: str  # as described; a server with another answers 409
    calls: Annotated[list[Call], msgspec.Meta(min_length=1, max_length=MAX_CALLS)]


class Answer(msgspec.Struct, frozen=True, array_like=True):
    index: int
    error: str | None
    result: msgspec.Raw


T = TypeVar("T")

_QUIET_SECONDS = 30  # after which a silent server is asked whether it is still there
_RENEWALS = 20  # of one request's deadline, since that request may be what brings the server down
_FOR_GOOD = {501, 505}


class Passing(Exception):
    """A failure that another try may mend."""

    def __init__(self, reason: str, wait: float = 0.0, throttled: bool = False) -> None:
        super().__init__(reason)
        self.wait, self.throttled = wait, throttled


class Refusal(RunError):
    """The server has understood a request, and will not do it."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def key_names(url: httpx.URL, chosen: str | None) -> list[str]:
    """The variables whose key may go to `url`. OpenAI's is often set for other work."""
    if chosen:
        return [chosen]
    safe = is_loopback(url.host) or (url.scheme, url.host) == ("https", "api.openai.com")
    return ["VLLM_API_KEY", "OPENAI_API_KEY"] if safe else ["VLLM_API_KEY"]


class Connection:
    def __init__(self, settings: TeacherSettings) -> None:
        assert settings.url is not None
        self.url = settings.url.rstrip("/").removesuffix("/v1")
        self.patience, self.concurrency = settings.retry_seconds, settings.max_concurrency
        self.failures = 0
        try:
            address = httpx.URL(self.url)
        except httpx.InvalidURL as error:
            raise UserError(f"teacher.url must look like http://host:8000. {error}.") from None
        names = key_names(address, settings.api_key_env)
        name = next((name for name in names if os.environ.get(name)), names[0])
        self._key = os.environ.get(name, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise UserError(f"{name} holds characters that a key cannot have.")
        self._advice = f"Set {name} to the server's key."
        if not (self._key or settings.api_key_env) and os.environ.get("OPENAI_API_KEY"):
            self._advice += " To send OPENAI_API_KEY there, set teacher.api_key_env=OPENAI_API_KEY."
        self._heard = self._warned = -math.inf
        # A server closes an idle connection after 5 s, and a request must not cross with that.
        limits = httpx.Limits(max_connections=None, keepalive_expiry=2)
        self._http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {self._key}"} if self._key else {},
            limits=limits,
            # With a transport of our own, the environment's proxy is not used.
            transport=httpx.AsyncHTTPTransport(limits=limits)
            if is_loopback(address.host)
            else None,
        )

    async def close(self) -> None:
        await self._http.aclose()

    def heard(self) -> None:
        """The server has done some work."""
        self._heard = time.monotonic()

    def quote(self, text: str) -> str:
        """The server's own words, fit for a message."""
        return " ".join((text.replace(self._key, "[key]") if self._key else text).split())[:300]

    async def retried(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Gives up when, since a failure, the server has done no work for `retry_seconds`."""
        delay, since, renewals = 0.25, math.inf, 0
        while True:
            try:
                return await attempt()
            except Passing as error:
                failure, now = error, time.monotonic()
            self.failures += 1
            if self._heard > since and renewals < _RENEWALS:
                since, renewals = now, renewals + (not failure.throttled)
            since = min(since, now)
            left = since + self.patience - now
            if left <= failure.wait:
                raise RunError(
                    f"The teacher at {self.url} has not answered within {self.patience:g} s "
                    f"({failure}). Check that it is running, or raise teacher.retry_seconds."
                )
            if now > self._warned + 60:
                self._warned = now
                log.warning(
                    "The teacher at %s failed (%s); retrying for %.0f s.", self.url, failure, left
                )
            await asyncio.sleep(max(failure.wait, min(delay * random.uniform(0.5, 1), left)))
            delay = min(2 * delay, 15)

    async def get(self, path: str) -> bytes:
        return await self.once(path, httpx.Response.aread, silence=4 * _QUIET_SECONDS)

    async def post(
        self, path: str, read: Callable[[httpx.Response], Awaitable[T]], body: bytes
    ) -> T:
        """A server may keep a request waiting for any time, so long as it answers others."""
        work = asyncio.ensure_future(self.once(path, read, body, silence=None))
        try:
            while not (await asyncio.wait([work], timeout=_QUIET_SECONDS))[0]:
                if time.monotonic() > self._heard + _QUIET_SECONDS:
                    await self.get("/v1/models")
            return work.result()
        finally:
            work.cancel()

    async def once(
        self,
        path: str,
        read: Callable[[httpx.Response], Awaitable[T]],
        body: bytes | None = None,
        kind: str = "application/json",
        *,
        silence: float | None,
    ) -> T:
        try:
            async with self._http.stream(
                "GET" if body is None else "POST",
                self.url + path,
                content=body,
                headers={} if body is None else {"Content-Type": kind},
                timeout=httpx.Timeout(connect=30, read=silence, write=600, pool=None),
            ) as response:
                if not response.is_success:
                    await response.aread()
                    raise self._failure(response)
                return await read(response)
        except httpx.RequestError as error:
            raise Passing(self.quote(f"{type(error).__name__} {error}")) from None

    def _failure(self, response: httpx.Response) -> Exception:
        status, text = response.status_code, self.quote(response.text)
        if status in (408, 429) or (status >= 500 and status not in _FOR_GOOD):
            wait = _seconds_asked(response.headers.get("Retry-After", ""))
            asked = f", and asked for a wait of {wait:.0f} s" if wait else ""
            return Passing(f"status {status}{asked}: {text}", wait, throttled=status == 429)
        if status == 401:
            return RunError(
                f"{self.url} {'refused our' if self._key else 'wants a'} key. {self._advice}"
            )
        if status == 403:
            text += (
                " A proxy or gateway may be in the way (see HTTP_PROXY and NO_PROXY). If not: "
                + self._advice
            )
        return Refusal(f"{self.url} answered {status}: {text}", status)


def _seconds_asked(retry_after: str) -> float:
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    with suppress(ValueError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return 0.0
