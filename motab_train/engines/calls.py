"""The protocol of a teacher in another process: its calls, and both ends of making one.

Two transports carry it, both as frames of msgpack:

- A Unix socket to the node's own teacher (`teacher_process.py` and `teacher_server.py`). Each frame
  holds a number and one call. Only this teacher takes the `Control` calls.
- HTTP to `motab-train serve` (`remote.py` and `server.py`). A GET on `ROUTE` gives a `Description`.
  A POST takes a `Batch`, because a request costs more than a short call does.

Either way, a frame with an `Answer` comes back for each call as it finishes.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, TypeVar

import msgspec

from motab_train.engines.backend import Backend, Generation, Sampling, Scores

# A server may be of another release than the run. The names of the calls and of their fields are
# on the wire, so a change to any of them needs a new number here.
ROUTE = "/v1/motab/1"
MEDIA_TYPE = "application/msgpack"
MAX_BATCH_CALLS = 256
HEADER_BYTES = 8  # a frame begins with the length of its message

T = TypeVar("T")


class Generate(msgspec.Struct, frozen=True, tag=True):
    """Answered with a `Generation`."""

    ids: list[int]
    sampling: Sampling


class Score(msgspec.Struct, frozen=True, tag=True):
    """Answered with `Scores`."""

    ids: list[int]
    offsets: list[int]
    top_k: int
    target_k: int


Call = Generate | Score


class Client(ABC):
    """A `Backend` whose model is in another process. A subclass carries the calls there."""

    context: int
    capacity: int | None = None

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return await self.ask(Generate(list(ids), sampling), Generation)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        return await self.ask(Score(list(ids), list(offsets), top_k, target_k), Scores)

    @abstractmethod
    async def ask(self, call: Call, result_type: type[T]) -> T: ...


async def answer(backend: Backend, call: Call) -> Generation | Scores:
    """The other end of `Client`."""
    match call:
        case Generate(ids, sampling):
            return await backend.generate(ids, sampling)
        case Score(ids, offsets, top_k, target_k):
            return await backend.score(ids, offsets, top_k, target_k)


# Only for the node's own teacher.


class Describe(msgspec.Struct, frozen=True, tag=True):
    """Answered with `Loaded`."""


class Loaded(msgspec.Struct, frozen=True):
    context: int
    capacity: int | None
    scoring_backend: str


class Check(msgspec.Struct, frozen=True, tag=True):
    """Answered with the largest gap between the fused scorer and vLLM's own on these ids."""

    ids: list[int]


class SetAwake(msgspec.Struct, frozen=True, tag=True):
    awake: bool


class ResetCache(msgspec.Struct, frozen=True, tag=True):
    pass


class Switch(msgspec.Struct, frozen=True, tag=True):
    """The arguments of `Arbiter.switch`. Answered with a `Turn`."""

    rank: int
    wants: list[str]
    yields: bool


class Turn(msgspec.Struct, frozen=True):
    kind: str | None


Control = Describe | Check | SetAwake | ResetCache | Switch


# Only for a served teacher.


class Description(msgspec.Struct, frozen=True):
    context: int
    probe: list[int]  # PROBE_TEXT in the server's tokens
    model: str  # a digest of all that decides its answers
    weights: str | None = None  # their digest, as in a run's fingerprint
    capacity: int | None = None  # the tokens that its KV cache holds


class Batch(msgspec.Struct, frozen=True):
    model: str  # as described; a server with another answers 409
    calls: Annotated[list[Call], msgspec.Meta(min_length=1, max_length=MAX_BATCH_CALLS)]


# The frames.


class Answer(msgspec.Struct, frozen=True, array_like=True):
    number: int  # the call's: over HTTP, its place in the batch
    error: str | None
    result: msgspec.Raw  # only the caller knows its type


def frame(message: object) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(HEADER_BYTES, "little") + data


def result_frame(number: int, result: object) -> bytes:
    return frame((number, None, result))


def error_frame(number: int, error: BaseException) -> bytes:
    return frame((number, f"{type(error).__name__}: {error}", None))


async def read_frame(reader: asyncio.StreamReader) -> bytes | None:
    """The next frame's message, still encoded, or None when the other side has gone."""
    try:
        header = await reader.readexactly(HEADER_BYTES)
        return await reader.readexactly(int.from_bytes(header, "little"))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None


def pop_frame(received: bytearray) -> bytes | None:
    """Removes the first frame and returns its message, or None if it has not all arrived."""
    end = HEADER_BYTES + int.from_bytes(received[:HEADER_BYTES], "little")
    if len(received) < end:
        return None
    message = bytes(received[HEADER_BYTES:end])
    del received[:end]
    return message
