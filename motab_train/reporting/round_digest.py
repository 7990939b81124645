"""Histograms and a few examples of a round, made in one pass and in bounded memory."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from motab_train.store.trajectory import Trajectory

BINS = 50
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
            tallies[name][_bin(name, value)] += 1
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


def _bin(name: str, value: float) -> int:
    if name not in _RANGES:
        return int(value)
    low, high = _RANGES[name]
    return min(max(int((value - low) / (high - low) * BINS), 0), BINS - 1)


def _histogram(name: str, tally: Counter[int]) -> tuple[np.ndarray, np.ndarray]:
    if name in _RANGES:
        return np.array([tally[n] for n in range(BINS)]), np.linspace(*_RANGES[name], BINS + 1)
    width = max(tally) // BINS + 1
    edges = np.arange(0, max(tally) + width + 1, width)
    return np.histogram(list(tally), edges, weights=list(tally.values()))


def _example(trajectory: Trajectory) -> list[object]:
    return [_shortened(getattr(trajectory, column)) for column in COLUMNS]


def _shortened(cell: object) -> object:
    if not isinstance(cell, str) or len(cell) <= CELL_CHARACTERS:
        return cell
    half, cut = CELL_CHARACTERS // 2, len(cell) - CELL_CHARACTERS
    return f"{cell[:half]}\n[{cut:,} characters left out]\n{cell[-half:]}"
