"""Scores worked out plainly from vLLM's own prompt log-probabilities.

A plain vLLM server offers nothing else, and every engine's fused scorer is checked against them.
"""

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from motab_train.engines.backend import TopTokens
from motab_train.errors import RunError

if TYPE_CHECKING:
    from motab_train.engines.engine import BaseEngine

PROBE_TEXT = (
    "A tank holds 48 litres and loses 3 litres an hour.\n\nAfter 7 hours it has lost 21 litres, "
    "so 27 remain.\n\nHowever, rain adds 5 more, which makes 32. The answer is 32."
)
_TOLERANCE = {"float32": 2e-3, "bfloat16": 0.1}  # both sides read the same hidden states


async def check_scorer(engine: "BaseEngine", ids: Sequence[int]) -> float:
    """Compares the fused scorer with vLLM's own path, and returns their largest gap."""
    ids = ids[: engine.context - 1]
    offsets = probe_offsets(ids)
    top_k = min(20, engine.vocabulary_size)
    # vLLM gives no row for the token that a scoring request holds back, so a step is added.
    longer_ids = [*ids, ids[-1]]
    longer_offsets = [*offsets, len(longer_ids)]

    gaps = []
    for target_k in (0, top_k):  # Triton compiles a kernel for each
        fused, rows = await engine.score_both_ways(longer_ids, longer_offsets, top_k, target_k)
        means, entropies = score_rows(rows, ids, offsets, top_k)
        gaps.append(_largest_gap(fused.logprobs[:-1] + fused.entropies[:-1], means + entropies))
        if fused.targets:
            gaps.append(_targets_gap(fused.targets, rows, top_k))
    gap = max(gaps)
    if gap > _TOLERANCE[engine.spec.dtype]:
        raise RunError(
            f"The fused scorer ({engine.scoring_backend}) and vLLM's prompt log-probabilities "
            f"differ by {gap:.3g} for {engine.spec.model}. Its scores cannot be trusted."
        )
    return gap


def probe_offsets(ids: Sequence[int]) -> list[int]:
    """Cuts a text into steps of seven tokens."""
    return [*range(1, len(ids), 7), len(ids)]


def score_rows(
    rows: Sequence[Mapping[int, float]], ids: Sequence[int], offsets: Sequence[int], top_k: int
) -> tuple[list[float], list[float]]:
    """Each step's mean log-probability and entropy. `rows[i]` predicts `ids[offsets[0] + i]`."""
    first = offsets[0]
    means, entropies = [], []
    for start, end in itertools.pairwise(offsets):
        total = sum(rows[position - first][ids[position]] for position in range(start, end))
        means.append(total / (end - start))
        entropies.append(_top_entropy(rows[start - first], top_k))
    return means, entropies


def _top_entropy(row: Mapping[int, float], top_k: int) -> float:
    top = heapq.nlargest(top_k, row.values())
    weights = [math.exp(logprob - top[0]) for logprob in top]
    total = sum(weights)
    return -sum(weight / total * math.log(weight / total) for weight in weights if weight != 0)


def _targets_gap(targets: TopTokens, rows: Sequence[Mapping[int, float]], k: int) -> float:
    """Each log-probability must equal vLLM's at the same rank, and vLLM's for the same id."""
    ids = memoryview(targets.ids).cast("i")
    logprobs = memoryview(targets.logprobs).cast("f")
    by_rank: list[float] = []
    by_id: list[float] = []
    for index, row in enumerate(rows):
        ranked = heapq.nlargest(k, row.values())
        by_rank += ranked
        # Of tokens that tie for the last place, vLLM may list another.
        by_id += [row.get(token, ranked[-1]) for token in ids[index * k : (index + 1) * k]]
    ours = list(logprobs[: len(rows) * k])
    return max(_largest_gap(ours, by_rank), _largest_gap(ours, by_id))


def _largest_gap(ours: Sequence[float], theirs: Sequence[float]) -> float:
    gaps = [abs(our - their) for our, their in zip(ours, theirs, strict=True)]
    return max(gap if math.isfinite(gap) else math.inf for gap in gaps)
