"""What a few seeds say of their mean, by Student's t."""

import math
import statistics
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

import mpmath

MOST_SEEDS = 100


@cache
def _quantile(probability: float, freedom: int) -> float:
    def excess(t: float) -> float:
        tails = mpmath.betainc(freedom / 2, 0.5, 0, freedom / (freedom + t * t), regularized=True)
        return 1 - tails / 2 - probability

    # Every t is further out than the normal, and the curve is concave, so this cannot overshoot.
    normal = statistics.NormalDist().inv_cdf(probability)
    return float(mpmath.findroot(excess, (normal, normal + 1e-3)))


def interval(values: Sequence[float]) -> tuple[float, ...]:
    """The mean, then the ends of its 95% interval if there are several values."""
    if len(values) < 2:
        return tuple(values)
    mean, count = statistics.fmean(values), len(values)
    half = _quantile(0.975, count - 1) * statistics.stdev(values) / math.sqrt(count)
    return mean, mean - half, mean + half


def seeds_needed(differences: Sequence[float]) -> int | None:
    """How many would show a difference of this size and spread four times in five, if not more
    than `MOST_SEEDS`."""
    size, spread = abs(statistics.fmean(differences)), statistics.stdev(differences)

    def enough(count: int) -> bool:
        reach = _quantile(0.975, count - 1) + _quantile(0.8, count - 1)
        return reach * spread / math.sqrt(count) < size

    count = bisect_left(range(MOST_SEEDS + 1), True, lo=2, key=enough)
    return count if count <= MOST_SEEDS else None
