"""Histograms and a few examples of a round, made in one pass and in bounded memory."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from motab_train.store.trajectory import Trajectory

BINS = 20  # in an interval of length 1

Counts = dict[int, float]


def _counts() -> Counts:
    return defaultdict(float)


def _bin(fraction: float) -> int:
    """1.0 belongs to the last bin. The nudge keeps 0.7 - 0.3 out of the bin below 0.4."""
    return min(math.floor(fraction * BINS + 1e-9), BINS - 1)


@dataclass(frozen=True)
class Tally:
    breach: Counts = field(default_factory=_counts)  # by step
    relative_breach: Counts = field(default_factory=_counts)  # by bin
    depth: Counts = field(default_factory=_counts)  # by l - l*
    scored: Counts = field(default_factory=_counts)  # by step
    value_sum: Counts = field(default_factory=_counts)  # by step
    value: Counts = field(default_factory=_counts)  # by bin
    corrected_margin: Counts = field(default_factory=_counts)  # by bin, negative when unsafe
    uncorrected_margin: Counts = field(default_factory=_counts)

    def add(self, trajectory: Trajectory) -> None:
        margins = self.corrected_margin if trajectory.breach else self.uncorrected_margin
        for number, step in enumerate(trajectory.steps, 1):
            if step.value is None:
                continue
            self.scored[number] += 1
            self.value_sum[number] += step.value
            self.value[_bin(step.value)] += 1
            if step.boundary is not None:
                margin = step.value - step.boundary
                margins[_bin(margin) if margin >= 0 else min(_bin(margin), -1)] += 1
        if trajectory.breach and trajectory.backtrack:
            self.breach[trajectory.breach] += 1
            self.depth[trajectory.breach - trajectory.backtrack] += 1
            self.relative_breach[_bin(trajectory.relative_breach)] += 1

    @classmethod
    def total(cls, tallies: Iterable[Self]) -> Self:
        total = cls()
        for tally in tallies:
            for part in fields(cls):
                for key, count in getattr(tally, part.name).items():
                    getattr(total, part.name)[key] += count
        return total


DIGEST_BINS = 50
EXAMPLES_PER_OUTCOME = 8
CELL_CHARACTERS = 4000
COLUMNS = ("id", "question", "text", "breach", "backtrack", "correction", "finished", "filtered")
# The other histograms count steps, and take their range from the data.
_RANGES = {
    "relative_breach": (0.0, 1.0),
    "value": (0.0, 1.0),
    "margin_corrected": (-1.0, 1.0),
    "margin_uncorrected": (-1.0, 1.0),
}


@dataclass(frozen=True)
class RoundDigest:
    histograms: dict[str, tuple[np.ndarray, np.ndarray]]  # counts and edges; none is empty
    examples: list[list[object]]  # rows of COLUMNS


def digest_round(trajectories: Iterable[Trajectory]) -> RoundDigest:
    tallies: dict[str, Counter[int]] = defaultdict(Counter)
    examples: dict[bool, list[list[object]]] = {True: [], False: []}
    seen: Counter[bool] = Counter()
    draw = random.Random(0)
    for trajectory in trajectories:
        for name, value in _observations(trajectory):
            tallies[name][_digest_bin(name, value)] += 1
        # A reservoir for each outcome, so that the rarer one is shown too.
        corrected = trajectory.breach is not None
        seen[corrected] += 1
        if seen[corrected] <= EXAMPLES_PER_OUTCOME:
            examples[corrected].append(_example(trajectory))
        elif (slot := draw.randrange(seen[corrected])) < EXAMPLES_PER_OUTCOME:
            examples[corrected][slot] = _example(trajectory)
    histograms = {name: _histogram(name, tally) for name, tally in tallies.items()}
    return RoundDigest(histograms, examples[True] + examples[False])


def _observations(t: Trajectory) -> Iterable[tuple[str, float]]:
    margin = "margin_uncorrected" if t.breach is None else "margin_corrected"
    for step in t.steps:
        if step.value is not None:
            yield "value", step.value
            if step.boundary is not None:
                yield margin, step.value - step.boundary
    if t.breach is None:
        return
    yield "breach", t.breach
    if t.backtrack is not None:
        yield "backtrack_depth", t.breach - t.backtrack
    yield "relative_breach", t.relative_breach


def _digest_bin(name: str, value: float) -> int:
    if name not in _RANGES:
        return int(value)
    low, high = _RANGES[name]
    return min(max(int((value - low) / (high - low) * DIGEST_BINS), 0), DIGEST_BINS - 1)


def _histogram(name: str, tally: Counter[int]) -> tuple[np.ndarray, np.ndarray]:
    if name in _RANGES:
        return np.array([tally[n] for n in range(DIGEST_BINS)]), np.linspace(
            *_RANGES[name], DIGEST_BINS + 1
        )
    width = max(tally) // DIGEST_BINS + 1
    edges = np.arange(0, max(tally) + width + 1, width)
    return np.histogram(list(tally), edges, weights=list(tally.values()))


def _example(trajectory: Trajectory) -> list[object]:
    return [_shortened(getattr(trajectory, column)) for column in COLUMNS]


def _shortened(cell: object) -> object:
    if not isinstance(cell, str) or len(cell) <= CELL_CHARACTERS:
        return cell
    half, cut = CELL_CHARACTERS // 2, len(cell) - CELL_CHARACTERS
    return f"{cell[:half]}\n[{cut:,} characters left out]\n{cell[-half:]}"
