"""What a model offers in token ids, whether it is in this process, in a child or behind a URL."""

from collections.abc import Sequence
from typing import Any, Protocol

import msgspec

CACHE_BLOCK = 32  # tokens; our block size on CPU, and a multiple of vLLM's on GPUs


class Sampling(msgspec.Struct, frozen=True):
    """Stored drafts are keyed by these fields, so a change to them discards every draft."""

    max_tokens: int
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int | None = None
    stop_ids: tuple[int, ...] = ()
    stop_text: str | None = None  # stop after the token that completes this text
    target_k: int = 0  # above 0, the generation brings its soft targets


class TopTokens(msgspec.Struct, frozen=True):
    """Each position's likeliest tokens, in falling order.

    The log-probabilities are over the whole vocabulary, from raw logits. A vocabulary of fewer
    than `target_k` ids is padded with id 0 at -inf.
    """

    ids: bytes  # int32 [tokens, target_k]
    logprobs: bytes  # float32 [tokens, target_k]
    prefilled: int


class Generation(msgspec.Struct, frozen=True):
    ids: list[int]  # with the stop id last, if one was sampled
    prefilled: int  # prompt tokens that were computed and not found in the cache
    targets: TopTokens | None = None  # a row for each of `ids`


class Scores(msgspec.Struct, frozen=True):
    logprobs: list[float]  # each step's mean
    entropies: list[float]  # of the `top_k` likeliest tokens at each step's start, renormalised
    prefilled: int
    targets: TopTokens | None = None  # a row for each scored token


class Backend(Protocol):
    context: int  # the longest sequence
    capacity: int | None  # tokens in the KV cache, where known

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation: ...

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        """Step s is `ids[offsets[s]:offsets[s + 1]]`, and the last step ends with `ids`.

        With `target_k` above 0, the scores bring their soft targets.
        """
        ...


class EngineSpec(msgspec.Struct, frozen=True, kw_only=True):
    """What to load, and with how much memory."""

    model: str
    dtype: str
    context: int
    kv_cache_bytes: int
    max_sequences: int = 256
    prefill_chunk: int = 2048
    tensor_parallel_size: int = 1
    trust_remote_code: bool = False
    scoring_backend: str = "auto"
    sleeps_in_turns: bool = False  # a teacher that gives its memory up for the students' turns
    arguments: dict[str, Any] = {}  # for vLLM; they win over ours
