"""Intervals and tests that cover the luck of the seeds and of the questions.

A table has a row for each of S seeds and a column for each of Q questions. A cell is taken to be
the true mean, plus an effect of its seed, one of its question, and a residual. The variance of the
seeds' means then holds the seeds' effect and the residual, and that of the questions' means holds
the questions' effect and the residual. So their sum, less the residual, is the mean's variance.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean

import mpmath
import numpy as np

LEVEL = 0.05
MOST_SEEDS = 100  # that `seeds_needed` will suggest
_POWER = 0.8


@dataclass(frozen=True)
class _BenchmarkPart:
    """What one benchmark adds to the mean's variance."""

    questions: int
    of_questions: float  # at least `residual`, which it includes
    residual: float


@dataclass(frozen=True)
class Estimate:
    mean: float
    seeds: int
    of_seeds: float  # at least the parts' residuals, which it includes
    parts: tuple[_BenchmarkPart, ...]

    @property
    def variance(self) -> float:
        return self.of_seeds + sum(part.of_questions - part.residual for part in self.parts)

    @property
    def freedom(self) -> float:
        """Satterthwaite's degrees of freedom."""
        spread = self.of_seeds**2 / (self.seeds - 1)
        for part in self.parts:
            spread += part.of_questions**2 / (part.questions - 1)
            spread += part.residual**2 / ((self.seeds - 1) * (part.questions - 1))
        return self.variance**2 / spread

    def interval(self, lowest: float, highest: float) -> tuple[float, float]:
        """The 95% interval, cut to the possible range."""
        half = self._reach(1 - LEVEL / 2)
        return max(lowest, self.mean - half), min(highest, self.mean + half)

    def p_value(self) -> float:
        """Two-sided, for a true mean of zero."""
        if not self.variance:
            return 0.0 if self.mean else 1.0
        return _tails(abs(self.mean) / math.sqrt(self.variance), self.freedom)

    def seeds_needed(self, level: float) -> float:
        """How many would show such a mean four times in five, on the same questions.

        Infinite where the questions are the limit, and `MOST_SEEDS + 1` for any more than that.
        """

        def is_enough(seeds: int) -> bool:
            larger = self._with_seeds(seeds)
            return larger._reach(1 - level / 2) + larger._reach(_POWER) < abs(self.mean)

        if not is_enough(10**9):
            return math.inf
        return bisect_left(range(MOST_SEEDS + 1), True, lo=self.seeds + 1, key=is_enough)

    def _reach(self, probability: float) -> float:
        if not self.variance:
            return 0.0
        return student_quantile(probability, self.freedom) * math.sqrt(self.variance)

    def _with_seeds(self, seeds: int) -> "Estimate":
        """More seeds shrink all but the questions' own effect."""
        shrink = self.seeds / seeds
        parts = []
        for part in self.parts:
            residual = part.residual * shrink
            effect = part.of_questions - part.residual
            parts.append(_BenchmarkPart(part.questions, effect + residual, residual))
        return Estimate(self.mean, seeds, self.of_seeds * shrink, tuple(parts))


def estimate(tables: Sequence[np.ndarray]) -> Estimate | None:
    """Of the mean over benchmarks, each a table. None with one seed or one question.

    Benchmarks weigh alike. They share their seeds, and their questions are independent.
    """
    if any(min(table.shape) < 2 for table in tables):
        return None
    seeds = len(tables[0])
    weight = 1 / len(tables) ** 2
    parts = []
    for table in tables:
        questions = table.shape[1]
        question_means = table.mean(axis=0)
        residuals = table - table.mean(axis=1, keepdims=True) - question_means + table.mean()
        mean_square = float((residuals**2).sum()) / ((seeds - 1) * (questions - 1))
        residual = mean_square / table.size
        of_questions = max(float(question_means.var(ddof=1)) / questions, residual)
        parts.append(_BenchmarkPart(questions, weight * of_questions, weight * residual))
    seed_means = np.mean([table.mean(axis=1) for table in tables], axis=0)
    of_seeds = max(float(seed_means.var(ddof=1)) / seeds, sum(part.residual for part in parts))
    return Estimate(fmean(seed_means), seeds, of_seeds, tuple(parts))


def holm(p_values: Sequence[float]) -> list[bool]:
    """Which are shown, with a chance of at most `LEVEL` that any is shown falsely."""
    shown = [False] * len(p_values)
    smallest_first = sorted(range(len(p_values)), key=p_values.__getitem__)
    for rank, index in enumerate(smallest_first):
        if p_values[index] >= LEVEL / (len(p_values) - rank):
            break
        shown[index] = True
    return shown


def student_quantile(probability: float, freedom: float) -> float:
    """Of Student's t distribution, for a probability above a half."""
    log_peak = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    log_peak -= math.log(freedom * math.pi) / 2
    # Every t is further out than the normal, and the curve is concave, so Newton cannot overshoot.
    t = NormalDist().inv_cdf(probability)
    while True:
        density = math.exp(log_peak - (freedom + 1) / 2 * math.log1p(t * t / freedom))
        step = (_tails(t, freedom) / 2 - (1 - probability)) / density
        t += step
        if step < 1e-6 * t:  # what is left is of the order of its square
            return t


def _tails(t: float, freedom: float) -> float:
    """The chance that Student's t is further than `t` from zero."""
    # Each form is a series that converges quickly on its own side.
    if t * t >= freedom:
        edge = freedom / (freedom + t * t)
        return float(mpmath.betainc(freedom / 2, 0.5, 0, edge, regularized=True))
    if t > 40:  # less than any float that matters, and the series would take thousands of terms
        return 0.0
    edge = t * t / (freedom + t * t)
    return max(0.0, 1 - float(mpmath.betainc(0.5, freedom / 2, 0, edge, regularized=True)))
