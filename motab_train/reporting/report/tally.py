"""Counts that describe any number of trajectories in little memory."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Self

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
