"""`Backend` as vLLM requests, for an engine in this process or for the one inside a server."""

import itertools
from collections.abc import Sequence
from typing import Any

from vllm import SamplingParams
from vllm.sampling_params import RequestOutputKind

from motab_kernels import MAX_TOP_K
from motab_train.engines import scorer
from motab_train.engines._decoding import TARGETS
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores, TopTokens
from motab_train.errors import RunError


class Requests:
    """A subclass runs each request, in `_run`."""

    scoring_backend: str

    def __init__(self, spec: EngineSpec, vocabulary: int) -> None:
        self.spec, self.context, self._vocabulary = spec, spec.context, vocabulary
        self._keys = map(str, itertools.count())

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        key, k = next(self._keys), sampling.target_k
        check_range("target_k", k, 0, MAX_TOP_K)
        output, top = await self._request(
            key,
            ids,
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            seed=sampling.seed,
            stop_token_ids=list(sampling.stop_ids),
            stop=sampling.stop_text,
            detokenize=sampling.stop_text is not None,
            extra_args={TARGETS: {"key": key, "k": k}} if k else None,
        )
        new, prefilled = list(output.outputs[0].token_ids), len(ids) - output.num_cached_tokens
        if not k:
            return Generation(new, prefilled)
        size = len(new) * k * 4
        if top is None or len(top[0]) < size:
            raise RunError("vLLM wrote tokens without their targets. Is it the pinned version?")
        return Generation(new, prefilled, TopTokens(top[0][:size], top[1][:size], prefilled))

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        scores, _ = await self._scores(ids, offsets, top_k, target_k)
        return scores

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        (top_ids, logprobs), prefilled, _ = await self._order(ids, [start, len(ids)], top_k, True)
        return TopTokens(top_ids, logprobs, prefilled)

    async def public_logprobs(self, ids: Sequence[int]) -> list[dict[int, float]]:
        """vLLM's own prompt log-probabilities for `ids[1:]`, which bypass the fused scorer."""
        output, _ = await self._request(next(self._keys), ids, prompt_logprobs=0)
        return _public_rows(output)

    async def score_both_ways(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> tuple[Scores, list[dict[int, float]]]:
        """The fused scores, and vLLM's own rows for `ids[1:-1]`, from one forward pass."""
        scores, output = await self._scores(ids, offsets, top_k, target_k, prompt_logprobs=top_k)
        return scores, _public_rows(output)

    async def _scores(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int, **options: Any
    ) -> tuple[Scores, Any]:
        check_range("top_k", top_k, 1, MAX_TOP_K)
        check_range("target_k", target_k, 0, MAX_TOP_K)
        found, prefilled, output = await self._order(ids, offsets, top_k, False, target_k, options)
        targets = TopTokens(found[2], found[3], prefilled) if target_k else None
        return Scores(found[0], found[1], prefilled, targets), output

    async def _order(
        self,
        ids: Sequence[int],
        offsets: Sequence[int],
        top_k: int,
        tops: bool,
        target_k: int = 0,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, int, Any]:
        rising = all(a < b for a, b in itertools.pairwise([0, *offsets]))
        if not rising or len(offsets) < 2 or offsets[-1] != len(ids):
            raise ValueError("Steps must follow a prompt, hold a token each and end with the ids.")
        self._check_ids(ids[-1:])
        key = next(self._keys)
        order = scorer.order(key, ids[-1], list(offsets), top_k, tops, target_k)
        output, found = await self._request(key, ids[:-1], extra_args=order, **options or {})
        if found is None:
            raise RunError("vLLM skipped rows that had to be scored. Is it the pinned version?")
        return found, len(ids) - 1 - output.num_cached_tokens, output

    async def _request(self, key: str, ids: Sequence[int], **options: Any) -> tuple[Any, Any]:
        defaults = {"max_tokens": 1, "temperature": 0.0, "detokenize": False}
        params = SamplingParams(
            **(defaults | options), ignore_eos=True, output_kind=RequestOutputKind.FINAL_ONLY
        )
        self._check_ids(ids)
        prompt = {"type": "token", "prompt_token_ids": list(ids)}
        output, found = await self._run(key, prompt, params)
        if (reason := output.outputs[0].finish_reason) not in ("stop", "length"):
            raise RunError(f"vLLM ended a request with the reason '{reason}'.")
        return output, found

    def _check_ids(self, ids: Sequence[int]) -> None:
        """vLLM lets through an id that only the tokenizer has, and then fails in the worker."""
        for token in (min(ids), max(ids)):
            check_range("A token id", token, 0, self._vocabulary - 1)

    async def _run(self, key: str, prompt: Any, params: SamplingParams) -> tuple[Any, Any]:
        """vLLM's output and, if `params` has extra arguments, what the worker kept under `key`."""
        raise NotImplementedError


def check_range(name: str, value: int, low: int, high: int) -> None:
    """Inside a worker, a bad number would end every request of the batch."""
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")


def _public_rows(output: Any) -> list[dict[int, float]]:
    rows = output.prompt_logprobs[1:]
    return [{token: entry.logprob for token, entry in row.items()} for row in rows]
