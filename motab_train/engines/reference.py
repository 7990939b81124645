"""V and H from vLLM's public prompt log-probabilities, and the check that uses them."""

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from motab_train.engines.backend import TopTokens
from motab_train.errors import RunError

if TYPE_CHECKING:
    from motab_train.engines.engine import Requests

PROBE_TEXT = (
    "A tank holds 48 litres and loses 3 litres an hour.\n\nAfter 7 hours it has lost 21 litres, "
    "so 27 remain.\n\nHowever, rain adds 5 more, which makes 32. The answer is 32."
)
_TOLERANCE = {"float32": 2e-3, "bfloat16": 0.1}  # both sides read the same hidden states


def top_entropy(row: Mapping[int, float], top_k: int) -> float:
    top = heapq.nlargest(top_k, row.values())
    weights = [math.exp(logprob - top[0]) for logprob in top]
    total = sum(weights)
    return -sum(weight / total * math.log(weight / total) for weight in weights if weight != 0)


def score_rows(
    rows: Sequence[Mapping[int, float]], ids: Sequence[int], offsets: Sequence[int], top_k: int
) -> tuple[list[float], list[float]]:
    """Each step's mean log-probability and entropy. `rows[i]` predicts `ids[offsets[0] + i]`."""
    first, steps = offsets[0], list(itertools.pairwise(offsets))
    means = [sum(rows[i - first][ids[i]] for i in range(a, b)) / (b - a) for a, b in steps]
    return means, [top_entropy(rows[a - first], top_k) for a, _ in steps]


def probe_offsets(ids: Sequence[int]) -> list[int]:
    return [*range(1, len(ids), 7), len(ids)]


def _largest_gap(ours: Sequence[float], theirs: Sequence[float]) -> float:
    gaps = [abs(a - b) for a, b in zip(ours, theirs, strict=True)]
    return max(gap if math.isfinite(gap) else math.inf for gap in gaps)


def _targets_gap(targets: TopTokens, rows: Sequence[Mapping[int, float]], k: int) -> float:
    ids, logprobs = memoryview(targets.ids).cast("i"), memoryview(targets.logprobs).cast("f")
    ranked = [heapq.nlargest(k, row.values()) for row in rows]
    # Of tokens that tie for the last place, vLLM may list another.
    named = [rows[i // k].get(ids[i], ranked[i // k][-1]) for i in range(len(rows) * k)]
    ours = list(logprobs[: len(named)])
    return _largest_gap(ours + ours, [*itertools.chain(*ranked), *named])


async def check_scorer(engine: "Requests", ids: Sequence[int]) -> float:
    """Compares the fused scorer with vLLM's own path, and returns their largest gap."""
    ids = ids[: engine.context - 1]
    offsets, top_k = probe_offsets(ids), min(20, engine._vocabulary)
    # vLLM gives no row for the token that a scoring request holds back, so one more is added.
    longer, gap = ([*ids, ids[-1]], [*offsets, len(ids) + 1]), 0.0
    for target_k in (0, top_k):  # Triton compiles a kernel for each
        fused, rows = await engine.score_both_ways(*longer, top_k, target_k)
        means, entropies = score_rows(rows, ids, offsets, top_k)
        gap = max(gap, _largest_gap(fused.logprobs[:-1] + fused.entropies[:-1], means + entropies))
        if fused.targets:
            gap = max(gap, _targets_gap(fused.targets, rows, top_k))
    if gap > _TOLERANCE[engine.spec.dtype]:
        raise RunError(
            f"The fused scorer ({engine.scoring_backend}) and vLLM's prompt log-probabilities "
            f"differ by {gap:.3g} for {engine.spec.model}. Its scores cannot be trusted."
        )
    return gap
