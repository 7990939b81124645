"""Histograms of a round, for the report and for W&B, made in one pass and in bounded memory."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Self

from motab_train.store.trajectory import Trajectory

REPORT_BINS = 20  # in an interval of length 1
WANDB_BINS = 50  # in a whole histogram

# W&B's table of examples.
EXAMPLES_PER_OUTCOME = 8
COLUMNS = ("id", "question", "text", "breach", "backtrack", "correction", "finished", "filtered")
_CELL_CHARACTERS = 4000

Counts = dict[int, float]
_Histogram = tuple[list[float], list[float]]  # the bars' heights, and their edges


def _report_bin(fraction: float) -> int:
    """1.0 belongs to the last bin. The nudge keeps 0.7 - 0.3 out of the bin below 0.4."""
    return min(math.floor(fraction * REPORT_BINS + 1e-9), REPORT_BINS - 1)


def _report_margin_bin(margin: float) -> int:
    """A breach is in a negative bin, however slight it is."""
    index = _report_bin(margin)
    return index if margin >= 0 else min(index, -1)


def _wandb_bin(low: float, value: float) -> int:
    """The bins divide the range from `low` to 1."""
    index = int((value - low) / (1 - low) * WANDB_BINS)
    return min(max(index, 0), WANDB_BINS - 1)


class Tally:
    """Counts breaches and values. The bins are the report's, unless others are given."""

    def __init__(
        self,
        fraction_bin: Callable[[float], int] = _report_bin,
        margin_bin: Callable[[float], int] = _report_margin_bin,
    ) -> None:
        self._fraction_bin = fraction_bin
        self._margin_bin = margin_bin
        # By a number of steps.
        self.breach: Counts = defaultdict(int)
        self.depth: Counts = defaultdict(int)  # from the breach to the backtrack point
        self.scored: Counts = defaultdict(int)
        self.value_sum: Counts = defaultdict(int)
        # By bin. A margin is a step's value less its boundary.
        self.relative_breach: Counts = defaultdict(int)
        self.value: Counts = defaultdict(int)
        self.corrected_margin: Counts = defaultdict(int)
        self.uncorrected_margin: Counts = defaultdict(int)

    def add(self, trajectory: Trajectory) -> None:
        margins = self.corrected_margin if trajectory.breach else self.uncorrected_margin
        for number, step in enumerate(trajectory.steps, 1):
            if step.value is None:
                continue
            self.scored[number] += 1
            self.value_sum[number] += step.value
            self.value[self._fraction_bin(step.value)] += 1
            if step.boundary is not None:
                margins[self._margin_bin(step.value - step.boundary)] += 1
        if trajectory.breach and trajectory.backtrack:
            self.breach[trajectory.breach] += 1
            self.depth[trajectory.breach - trajectory.backtrack] += 1
            self.relative_breach[self._fraction_bin(trajectory.relative_breach)] += 1

    @classmethod
    def total(cls, tallies: Iterable[Self]) -> Self:
        total = cls()
        for tally in tallies:
            for sums, counts in zip(total._all_counts(), tally._all_counts(), strict=True):
                for key, count in counts.items():
                    sums[key] += count
        return total

    def _all_counts(self) -> list[Counts]:
        return [part for part in vars(self).values() if isinstance(part, dict)]


@dataclass(frozen=True)
class RoundDigest:
    """What W&B is sent about a round's trajectories."""

    histograms: dict[str, _Histogram]  # none is empty
    examples: list[list[object]]  # rows of COLUMNS


def digest_round(trajectories: Iterable[Trajectory]) -> RoundDigest:
    tally = Tally(fraction_bin=partial(_wandb_bin, 0), margin_bin=partial(_wandb_bin, -1))
    # A reservoir sample for each outcome, so that the rarer one is shown too.
    examples: dict[bool, list[list[object]]] = {True: [], False: []}
    seen: Counter[bool] = Counter()
    draw = random.Random(0)
    for trajectory in trajectories:
        tally.add(trajectory)
        corrected = trajectory.breach is not None
        seen[corrected] += 1
        if seen[corrected] <= EXAMPLES_PER_OUTCOME:
            examples[corrected].append(_example(trajectory))
            continue
        slot = draw.randrange(seen[corrected])
        if slot < EXAMPLES_PER_OUTCOME:
            examples[corrected][slot] = _example(trajectory)

    histograms = {
        "value": _binned_histogram(tally.value, low=0),
        "margin_corrected": _binned_histogram(tally.corrected_margin, low=-1),
        "margin_uncorrected": _binned_histogram(tally.uncorrected_margin, low=-1),
        "breach": _steps_histogram(tally.breach),
        "backtrack_depth": _steps_histogram(tally.depth),
        "relative_breach": _binned_histogram(tally.relative_breach, low=0),
    }
    filled = {name: (bars, edges) for name, (bars, edges) in histograms.items() if any(bars)}
    return RoundDigest(filled, examples[True] + examples[False])


def _binned_histogram(counts: Counts, low: float) -> _Histogram:
    width = (1 - low) / WANDB_BINS
    bars = [counts.get(index, 0) for index in range(WANDB_BINS)]
    return bars, [low + index * width for index in range(WANDB_BINS + 1)]


def _steps_histogram(counts: Counts) -> _Histogram:
    """Its range comes from the data."""
    last = max(counts, default=0)
    width = last // WANDB_BINS + 1
    starts = range(0, last + 1, width)
    bars = [sum(counts.get(step, 0) for step in range(start, start + width)) for start in starts]
    return bars, [*starts, starts[-1] + width]


def _example(trajectory: Trajectory) -> list[object]:
    return [_shortened(getattr(trajectory, column)) for column in COLUMNS]


def _shortened(cell: object) -> object:
    if not isinstance(cell, str) or len(cell) <= _CELL_CHARACTERS:
        return cell
    half = _CELL_CHARACTERS // 2
    cut = len(cell) - _CELL_CHARACTERS
    return f"{cell[:half]}\n[{cut:,} characters left out]\n{cell[-half:]}"
