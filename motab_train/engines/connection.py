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
from typing import TypeVar

import httpx

from motab_train.config.settings import TeacherSettings
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)
T = TypeVar("T")

_QUIET_SECONDS = 30  # after which a silent server is asked whether it is still there
_RENEWALS = 20  # of one request's deadline, since that request may be what brings the server down
_PERMANENT_SERVER_ERRORS = {501, 505}


class TransientError(Exception):
    """A failure that another try may mend."""

    def __init__(self, reason: str, wait: float = 0.0, throttled: bool = False) -> None:
        super().__init__(reason)
        self.wait = wait  # the seconds that the server asked for
        self.throttled = throttled


class Refusal(RunError):
    """The server has understood a request, and will not do it."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Connection:
    def __init__(self, settings: TeacherSettings) -> None:
        assert settings.url is not None
        self.url = settings.url.rstrip("/").removesuffix("/v1")
        self.retry_seconds = settings.retry_seconds
        self.concurrency = settings.max_concurrency
        self.failures = 0
        self._last_progress = -math.inf
        self._last_warning = -math.inf
        try:
            address = httpx.URL(self.url)
        except httpx.InvalidURL as error:
            raise UserError(f"teacher.url must look like http://host:8000. {error}.") from None
        self._key, self._key_advice = _find_key(address, settings.api_key_env)

        # A server closes an idle connection after 5 s, and a request must not cross with that.
        limits = httpx.Limits(max_connections=None, keepalive_expiry=2)
        # With a transport of our own, the environment's proxy is not used.
        transport = httpx.AsyncHTTPTransport(limits=limits) if is_loopback(address.host) else None
        headers = {"Authorization": f"Bearer {self._key}"} if self._key else {}
        self._http = httpx.AsyncClient(headers=headers, limits=limits, transport=transport)

    async def close(self) -> None:
        await self._http.aclose()

    def note_progress(self) -> None:
        """The server has done some work."""
        self._last_progress = time.monotonic()

    def quote(self, text: str) -> str:
        """The server's own words, fit for a message."""
        if self._key:
            text = text.replace(self._key, "[key]")
        return " ".join(text.split())[:300]

    async def retried(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Gives up when, since a failure, the server has done no work for `retry_seconds`."""
        delay = 0.25
        failing_since = math.inf
        renewals = 0
        while True:
            try:
                return await attempt()
            except TransientError as error:
                failure = error
            now = time.monotonic()
            self.failures += 1
            if self._last_progress > failing_since and renewals < _RENEWALS:
                failing_since = now
                if not failure.throttled:
                    renewals += 1
            failing_since = min(failing_since, now)
            left = failing_since + self.retry_seconds - now
            if left <= failure.wait:
                raise RunError(
                    f"The teacher at {self.url} has not answered within {self.retry_seconds:g} s "
                    f"({failure}). Check that it is running, or raise teacher.retry_seconds."
                )
            if now > self._last_warning + 60:
                self._last_warning = now
                log.warning(
                    "The teacher at %s failed (%s); retrying for %.0f s.", self.url, failure, left
                )
            backoff = min(delay * random.uniform(0.5, 1), left)
            await asyncio.sleep(max(failure.wait, backoff))
            delay = min(2 * delay, 15)

    async def get(self, path: str) -> bytes:
        return await self.request(path, httpx.Response.aread, silence=4 * _QUIET_SECONDS)

    async def post(
        self, path: str, read: Callable[[httpx.Response], Awaitable[T]], body: bytes
    ) -> T:
        """A server may keep a request waiting for any time, so long as it answers others."""
        work = asyncio.ensure_future(self.request(path, read, body, silence=None))
        try:
            while True:
                done, _ = await asyncio.wait([work], timeout=_QUIET_SECONDS)
                if done:
                    return work.result()
                if time.monotonic() > self._last_progress + _QUIET_SECONDS:
                    await self.get("/v1/models")
        finally:
            work.cancel()

    async def request(
        self,
        path: str,
        read: Callable[[httpx.Response], Awaitable[T]],
        body: bytes | None = None,
        media_type: str = "application/json",
        *,
        silence: float | None,
    ) -> T:
        """One try, which fails if nothing arrives for `silence` seconds. With a body, a POST."""
        try:
            async with self._http.stream(
                "GET" if body is None else "POST",
                self.url + path,
                content=body,
                headers={} if body is None else {"Content-Type": media_type},
                timeout=httpx.Timeout(connect=30, read=silence, write=600, pool=None),
            ) as response:
                if not response.is_success:
                    await response.aread()
                    raise self._failure(response)
                return await read(response)
        except httpx.RequestError as error:
            raise TransientError(self.quote(f"{type(error).__name__} {error}")) from None

    def _failure(self, response: httpx.Response) -> Exception:
        status = response.status_code
        text = self.quote(response.text)
        if status in (408, 429) or (status >= 500 and status not in _PERMANENT_SERVER_ERRORS):
            wait = _seconds_asked(response.headers.get("Retry-After", ""))
            asked = f", and asked for a wait of {wait:.0f} s" if wait else ""
            return TransientError(f"status {status}{asked}: {text}", wait, throttled=status == 429)
        if status == 401:
            problem = "refused our key" if self._key else "wants a key"
            return RunError(f"{self.url} {problem}. {self._key_advice}")
        if status == 403:
            text += (
                " A proxy or gateway may be in the way (see HTTP_PROXY and NO_PROXY). If not: "
                + self._key_advice
            )
        return Refusal(f"{self.url} answered {status}: {text}", status)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _find_key(url: httpx.URL, chosen: str | None) -> tuple[str, str]:
    """The key to send, which may be empty, and what to tell a user whose key is refused."""
    names = _key_names(url, chosen)
    name = next((name for name in names if os.environ.get(name)), names[0])
    key = os.environ.get(name, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"{name} holds characters that a key cannot have.")
    advice = f"Set {name} to the server's key."
    if not key and not chosen and os.environ.get("OPENAI_API_KEY"):
        advice += " To send OPENAI_API_KEY there, set teacher.api_key_env=OPENAI_API_KEY."
    return key, advice


def _key_names(url: httpx.URL, chosen: str | None) -> list[str]:
    """The variables whose key may go to `url`. OpenAI's is often set for other work."""
    if chosen:
        return [chosen]
    if is_loopback(url.host) or (url.scheme, url.host) == ("https", "api.openai.com"):
        return ["VLLM_API_KEY", "OPENAI_API_KEY"]
    return ["VLLM_API_KEY"]


def _seconds_asked(retry_after: str) -> float:
    """That header holds either seconds or a date."""
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    with suppress(ValueError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return 0.0
