"""The objects of `comparison.json`. `docs/experiments.md` describes each field."""

from typing import NotRequired, TypedDict

MEAN = "mean"  # the entry of `benchmarks` that averages the others


class Scores(TypedDict):
    """An arm on one benchmark, or on the mean of them all."""

    benchmark: str
    questions: int | None
    by_seed: list[float | None]
    mean: float | None
    low: float | None
    high: float | None
    difference: float | None  # from the baseline, paired by seed and question
    difference_low: float | None
    difference_high: float | None
    verdict: str | None
    untrained: float | None
    never_end: float | None


class GridPoint(TypedDict):
    """One setting that tuning tried, with its scores on the validation questions."""

    keys: dict[str, object]
    seeds: list[int]
    by_seed: list[float | None]
    mean: float | None  # None if a seed failed
    chosen: bool


class Arm(Scores):
    """Its own scores are those on the first benchmark."""

    arm: str
    benchmarks: dict[str, Scores]
    seeds: list[int]
    keys: dict[str, object]
    tuned: dict[str, object]
    grid: list[GridPoint]
    version: str
    rounds: float | None
    teacher_generated_tokens: float | None
    teacher_scored_tokens: float | None
    trained_tokens: float | None
    seconds: float | None
    edited: dict[str, list[str]]  # the keys for speed that changed after a run worked, by seed
    failed: NotRequired[dict[str, str]]  # the message, by seed
