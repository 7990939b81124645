"""What `serve` adds to vLLM's API.

GET on `ROUTE` describes the server. POST takes a `Batch` as msgpack, and streams back a frame for
each call as it finishes: 8 bytes of length, then an `Answer`. An empty frame says that the engine
is alive. Calls travel in batches because an HTTP request costs more than a short one does.
"""

from typing import Annotated

import msgspec

from motab_train.engines.backend import Sampling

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
