"""A study's `comparison.json`: each arm's scores, its verdicts and its costs."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

from motab_train.store.overwriting import refuse_foreign
from motab_train.study.costs import Cost
from motab_train.study.intervals import LEVEL, MOST_SEEDS, Estimate, holm
from motab_train.study.presentation import comparison_page
from motab_train.study.results import (
    FinishedRun,
    Measured,
    Runs,
    check_same_questions,
    measure,
    metric_by_seed,
)
from motab_train.study.schema import MEAN, Arm, GridPoint, Scores
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact


@dataclass(frozen=True)
class ArmRuns:
    """What a study hands over of an arm."""

    folders: Sequence[Path]  # in the order of the seeds
    keys: Mapping[str, object] = field(default_factory=dict)
    grid: Sequence[GridPoint] = ()


def check_comparison_folder(folder: Path) -> None:
    refuse_foreign(folder / "comparison.json", '"arm":')
    refuse_foreign(folder / "comparison.html", "<title>motab-train comparison</title>")


def write_comparison(
    folder: Path,
    arms: Mapping[str, ArmRuns],
    seeds: Sequence[int],
    benchmarks: Sequence[str],
    failed: Mapping[Path, str],
    notes: Sequence[str],
) -> list[Arm]:
    """The first arm is the baseline. `benchmarks` has at least one name."""
    check_comparison_folder(folder)
    runs: dict[str, Runs] = {}
    failures: dict[str, dict[str, str]] = {}
    for name, arm in arms.items():
        paths = dict(zip(seeds, arm.folders, strict=True)).items()
        runs[name] = {seed: FinishedRun(path) for seed, path in paths if path not in failed}
        failures[name] = {str(seed): failed[path] for seed, path in paths if path in failed}
    every_run = [run for own in runs.values() for run in own.values()]
    for benchmark in benchmarks:
        check_same_questions(every_run, benchmark, None)

    tables = {benchmark: _scores(runs, benchmark, [benchmark], seeds) for benchmark in benchmarks}
    # `eval.skip_unavailable` may have left one out of every run.
    scored = [
        benchmark
        for benchmark, table in tables.items()
        if any(scores["mean"] is not None for scores in table.values())
    ]
    tables[MEAN] = _scores(runs, MEAN, scored, seeds)

    result = []
    for name, arm in arms.items():
        own = {benchmark: table[name] for benchmark, table in tables.items()}
        summary = _summarise(name, arm, runs[name], own, seeds)
        if failures[name]:
            summary["failed"] = redact(failures[name])
        result.append(summary)
    page = comparison_page(folder.resolve().name, result, runs, redact(notes))
    write_text(folder / "comparison.json", json.dumps(result, indent=1) + "\n")
    write_text(folder / "comparison.html", page)
    return result


def _summarise(
    name: str, arm: ArmRuns, runs: Runs, benchmarks: dict[str, Scores], seeds: Sequence[int]
) -> Arm:
    def mean_cost(cost: Cost) -> float | None:
        costs = [run.cost(cost, run.rounds) for run in runs.values()]
        return _mean([spent for spent in costs if spent is not None])

    first = next(iter(benchmarks.values()))
    grid = [point | {"keys": redact(point["keys"])} for point in arm.grid]
    tuned: dict[str, object] = next((point["keys"] for point in grid if point["chosen"]), {})
    edited = {str(seed): run.edited_keys for seed, run in runs.items() if run.edited_keys}
    return {
        "arm": name,
        **first,
        "benchmarks": benchmarks,
        "seeds": list(seeds),
        "keys": redact(arm.keys),
        "tuned": tuned,
        "grid": grid,
        "version": version("motab-train"),
        "rounds": _mean([run.rounds for run in runs.values()]),
        "teacher_generated_tokens": mean_cost("teacher_generated_tokens"),
        "teacher_scored_tokens": mean_cost("teacher_scored_tokens"),
        "trained_tokens": mean_cost("trained_tokens"),
        "seconds": mean_cost("seconds"),
        "edited": edited,
    }


def _scores(
    runs: Mapping[str, Runs], title: str, benchmarks: Sequence[str], seeds: Sequence[int]
) -> dict[str, Scores]:
    """Each arm's, on the mean of those benchmarks."""
    measured = {arm: measure(own, benchmarks) for arm, own in runs.items()}
    baseline = next(iter(measured.values()))
    differences = {arm: own.minus(baseline) for arm, own in measured.items()}
    verdicts = _verdicts(differences, len(seeds))
    table = {}
    for arm, own in runs.items():
        low, high = _interval(measured[arm], lowest=0.0)
        difference_low, difference_high = _interval(differences[arm], lowest=-1.0)
        questions = _mean(metric_by_seed(own, benchmarks, "questions").values())
        table[arm] = Scores(
            benchmark=title,
            questions=None if questions is None else round(questions * len(benchmarks)),
            by_seed=[measured[arm].by_seed.get(seed) for seed in seeds],
            mean=measured[arm].mean,
            low=low,
            high=high,
            difference=differences[arm].mean,
            difference_low=difference_low,
            difference_high=difference_high,
            verdict=verdicts[arm],
            untrained=_mean(metric_by_seed(own, benchmarks, "pass@1", 0).values()),
            never_end=_mean(metric_by_seed(own, benchmarks, "cut_by_length").values()),
        )
    return table


def _interval(measured: Measured, lowest: float) -> tuple[float | None, float | None]:
    estimate = measured.estimate()
    return estimate.interval(lowest, 1.0) if estimate else (None, None)


def _verdicts(differences: Mapping[str, Measured], seeds: int) -> dict[str, str | None]:
    baseline, *others = differences
    # The seeds that failed may be the worst, so those that are left are no fair sample.
    whole = [arm for arm in others if len(differences[arm].by_question) == seeds]
    estimates = {arm: differences[arm].estimate() for arm in whole}
    # An arm without a verdict still counts, or its failure would make the others' easier to reach.
    p_values = dict.fromkeys(others, 1.0)
    p_values |= {arm: estimate.p_value() for arm, estimate in estimates.items() if estimate}
    shown = dict(zip(others, holm(list(p_values.values())), strict=True))

    verdicts: dict[str, str | None] = {baseline: "baseline", **dict.fromkeys(others)}
    for arm, estimate in estimates.items():
        if estimate is None:
            verdicts[arm] = f"not shown to differ: one {'seed' if seeds == 1 else 'question'}"
        elif shown[arm]:
            verdicts[arm] = "better" if estimate.mean > 0 else "worse"
        else:
            verdicts[arm] = f"not shown to differ{_why_not(estimate, len(others))}"
    return verdicts


def _why_not(difference: Estimate, comparisons: int) -> str:
    if not difference.variance:
        return ": the same score on every question"
    if math.isclose(difference.mean, 0, abs_tol=1e-12):
        return ": the same mean"
    corrected = ""
    if difference.p_value() < LEVEL:
        corrected = f" among {comparisons} comparisons"
    seeds = difference.seeds_needed(LEVEL / comparisons)
    if seeds == math.inf:
        return f"{corrected}: it would take more questions to settle"
    if seeds > MOST_SEEDS:
        return f"{corrected}: it would take over {MOST_SEEDS} seeds to settle"
    return f"{corrected}: about {seeds} seeds would settle it"


def _mean(values: Collection[float]) -> float | None:
    return fmean(values) if values else None
