"""A study's `comparison.json`, its page and its table, from the metrics of its runs."""

import json
import math
import re
import statistics
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Literal, NotRequired, TypedDict

import mpmath

from motab_train.reporting.charts import Chart, Point, Series, compare
from motab_train.reporting.page import render
from motab_train.store.overwriting import refuse_foreign
from motab_train.store.reader import Rows, RunResult, benchmark_name, by_round
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact

_MOST_SEEDS = 100  # that a verdict will suggest
_ENOUGH_SEEDS = 5  # below which a difference is called weak evidence

_Cost = Literal["teacher_generated_tokens", "teacher_scored_tokens", "trained_tokens", "seconds"]
# By its field in `comparison.json`: a cost's label, and a pattern for the metrics that it sums.
_COSTS: dict[_Cost, tuple[str, str]] = {
    "teacher_generated_tokens": ("teacher-written tokens", "synthesis/teacher_generated_tokens"),
    "teacher_scored_tokens": ("teacher-scored tokens", "synthesis/teacher_scored_tokens"),
    "trained_tokens": ("trained tokens", "train/tokens"),
    "seconds": ("seconds", "time/(?!start_up).*"),
}


class Arm(TypedDict):
    """An object of `comparison.json`."""

    arm: str
    benchmark: str | None
    by_seed: list[float | None]
    mean: float | None
    low: float | None
    high: float | None
    difference: float | None  # from the baseline, paired by seed
    difference_low: float | None
    difference_high: float | None
    tuned: dict[str, object]
    teacher_generated_tokens: float | None
    teacher_scored_tokens: float | None
    trained_tokens: float | None
    seconds: float | None
    seeds: list[int]
    untrained: float | None
    never_end: float | None
    verdict: str
    failed: NotRequired[dict[str, str]]  # the message, by seed


@dataclass(frozen=True)
class _FinishedRun:
    rows: Rows
    rounds: int
    benchmarks: list[str]


_Runs = dict[int, _FinishedRun]  # an arm's, by seed


def check_comparison_folder(folder: Path) -> None:
    refuse_foreign(folder / "comparison.json", '"arm":')
    refuse_foreign(folder / "comparison.html", "<title>motab-train comparison</title>")


def write_comparison(
    folder: Path,
    arms: Mapping[str, Sequence[Path]],
    seeds: Sequence[int],
    tuned: Mapping[str, Mapping[str, object]],
    failed: Mapping[Path, str],
    notes: Sequence[str],
) -> list[Arm]:
    """Each arm has its runs in the order of `seeds`, and the first arm is the baseline."""
    check_comparison_folder(folder)
    runs: dict[str, _Runs] = {}
    failures: dict[str, dict[str, str]] = {}
    for name, paths in arms.items():
        by_seed = list(zip(seeds, paths, strict=True))
        runs[name] = {seed: _read_run(path) for seed, path in by_seed if path not in failed}
        failures[name] = {str(seed): failed[path] for seed, path in by_seed if path in failed}
    entries = [entry for own in runs.values() for run in own.values() for entry in run.benchmarks]
    benchmark = benchmark_name(entries[0]) if entries else None
    metric = f"eval/{benchmark}/pass@1"

    result = []
    for name in arms:
        arm = _summarise(name, runs, benchmark, seeds, tuned.get(name, {}))
        if failures[name]:
            arm["failed"] = redact(failures[name])
        result.append(arm)
    write_text(folder / "comparison.json", json.dumps(result, indent=1) + "\n")
    content = {
        "title": folder.resolve().name,
        "lead": _lead(result),
        "scores": _score_table(result),
        "costs": _cost_table(result),
        "notes": [*_warnings(result), *redact(notes)],
        "by_round": _round_charts(runs, metric),
        "by_cost": [chart for key in _COSTS for chart in _cost_chart(runs, metric, key)],
    }
    page = render(content, "comparison.html", ("dom.js", "chart.js", "comparison.js"))
    write_text(folder / "comparison.html", page)
    return result


def comparison_text(arms: Sequence[Arm]) -> str:
    """What `write_comparison` returned, for the terminal."""
    parts = [_lead(arms), _aligned(_score_table(arms)), _aligned(_cost_table(arms))]
    return "\n\n".join(filter(None, [*parts, "\n".join(_warnings(arms))]))


def _read_run(path: Path) -> _FinishedRun:
    run = RunResult(path)
    return _FinishedRun(run.round_metrics(), int(run.settings()["rounds"]), run.benchmarks())


def _summarise(
    name: str,
    runs: Mapping[str, _Runs],
    benchmark: str | None,
    seeds: Sequence[int],
    tuned: Mapping[str, object],
) -> Arm:
    own = runs[name]
    baseline = next(iter(runs.values()))
    metric = f"eval/{benchmark}/pass@1"
    scores = _at(own, metric)
    differences = _paired(scores, _at(baseline, metric))
    mean, low, high = _estimate(list(scores.values()))
    difference, difference_low, difference_high = _estimate(differences)

    def mean_cost(cost: _Cost) -> float | None:
        return _mean([_cost(run, cost, run.rounds) for run in own.values()])

    return Arm(
        arm=name,
        benchmark=benchmark,
        by_seed=[scores.get(seed) for seed in seeds],
        mean=mean,
        low=low,
        high=high,
        difference=difference,
        difference_low=difference_low,
        difference_high=difference_high,
        tuned=redact(dict(tuned)),
        teacher_generated_tokens=mean_cost("teacher_generated_tokens"),
        teacher_scored_tokens=mean_cost("teacher_scored_tokens"),
        trained_tokens=mean_cost("trained_tokens"),
        seconds=mean_cost("seconds"),
        seeds=list(seeds),
        untrained=_mean(list(_at(own, metric, 0).values())),
        never_end=_mean(list(_at(own, f"eval/{benchmark}/cut_by_length").values())),
        verdict="baseline" if own is baseline else _verdict(differences),
    )


def _at(runs: _Runs, metric: str, round: int | None = None) -> dict[int, float]:
    """By seed, in `round` or else in each run's last. No earlier score stands in for it."""
    values = {}
    for seed, run in runs.items():
        wanted = run.rounds if round is None else round
        logged = by_round(run.rows, metric)
        if wanted in logged:
            values[seed] = logged[wanted]
    return values


def _paired(scores: Mapping[int, float], baseline: Mapping[int, float]) -> list[float]:
    return [score - baseline[seed] for seed, score in scores.items() if seed in baseline]


def _mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values else None


def _estimate(values: Sequence[float]) -> tuple[float | None, ...]:
    """The mean and the ends of its interval, with None for what too few values cannot give."""
    if len(values) < 2:
        return _mean(values), None, None
    return interval(values)


def _cost(run: _FinishedRun, cost: _Cost, last_round: int) -> float:
    _, pattern = _COSTS[cost]
    rows = (row for row in run.rows if row["round"] <= last_round)
    return sum(value for row in rows for name, value in row.items() if re.fullmatch(pattern, name))


def _verdict(differences: Sequence[float]) -> str:
    if not differences:
        return "not shown to differ: no seed to pair"
    if len(differences) == 1:
        return "not shown to differ: one seed"
    _, low, high = interval(differences)
    if low > 0:
        return "better"
    if high < 0:
        return "worse"
    if not any(differences):
        return "not shown to differ: the same score on every seed"
    count = seeds_needed(differences)
    if count is None:
        return f"not shown to differ: it would take over {_MOST_SEEDS} seeds to settle"
    return f"not shown to differ: about {count} seeds would settle it"


@cache
def _quantile(probability: float, freedom: int) -> float:
    """Of Student's t distribution with that many degrees of freedom."""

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
    mean = fmean(values)
    count = len(values)
    half = _quantile(0.975, count - 1) * statistics.stdev(values) / math.sqrt(count)
    return mean, mean - half, mean + half


def seeds_needed(differences: Sequence[float]) -> int | None:
    """How many would show such a difference four times in five. None if that is too many."""
    size = abs(fmean(differences))
    spread = statistics.stdev(differences)

    def enough(count: int) -> bool:
        reach = _quantile(0.975, count - 1) + _quantile(0.8, count - 1)
        return reach * spread / math.sqrt(count) < size

    count = bisect_left(range(_MOST_SEEDS + 1), True, lo=2, key=enough)
    return count if count <= _MOST_SEEDS else None


def _lead(arms: Sequence[Arm]) -> str:
    first = arms[0]
    if first["benchmark"] is None:
        return "There are no scores: no run finished, or eval.benchmarks is empty."
    return (
        f"Accuracy on {first['benchmark']} after the last round, in percent, with 95% intervals "
        f"over seeds. Differences are from {first['arm']}, paired by seed."
    )


def _warnings(arms: Sequence[Arm]) -> list[str]:
    found = [
        f"{arm['arm']} failed on seed {seed}, which is left out: {message}"
        for arm in arms
        for seed, message in arm.get("failed", {}).items()
    ]
    pairs = [
        sum(None not in pair for pair in zip(arm["by_seed"], arms[0]["by_seed"], strict=True))
        for arm in arms
    ]
    if any(0 < count < _ENOUGH_SEEDS for count in pairs):
        found.append(f"With fewer than {_ENOUGH_SEEDS} seeds, a difference is weak evidence.")
    return found


def _percent(*values: float | None, sign: str = "") -> str:
    """A rate, and perhaps its interval."""
    known = [f"{100 * value:{sign}.1f}" for value in values if value is not None]
    if not known:
        return "-"
    if len(known) == 1:
        return known[0]
    mean, low, high = known
    return f"{mean} ({low} to {high})"


def _score_table(arms: Sequence[Arm]) -> list[list[str]]:
    seeds = "seeds " + ", ".join(map(str, arms[0]["seeds"]))
    table = [["arm", "untrained", "accuracy", seeds, "never end", "difference", "verdict"]]
    for arm in arms:
        difference = arm["difference"], arm["difference_low"], arm["difference_high"]
        cells = [
            _percent(arm["untrained"]),
            _percent(arm["mean"], arm["low"], arm["high"]),
            ", ".join(map(_percent, arm["by_seed"])),
            _percent(arm["never_end"]),
            "" if arm is arms[0] else _percent(*difference, sign="+"),
        ]
        table.append([arm["arm"], *cells, arm["verdict"]])
    return table


def _cost_table(arms: Sequence[Arm]) -> list[list[str]]:
    table = [["mean of a run", *(label for label, _ in _COSTS.values()), "tuned"]]
    for arm in arms:
        costs = ("-" if arm[key] is None else f"{arm[key]:,.0f}" for key in _COSTS)
        tuned = ", ".join(f"{key}={value}" for key, value in arm["tuned"].items())
        table.append([arm["arm"], *costs, tuned])
    if any(arm["tuned"] for arm in arms):
        return table
    return [row[:-1] for row in table]


def _aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _curve(runs: _Runs, metric: str) -> dict[int, dict[int, float]]:
    """By round, then by seed."""
    last = max((run.rounds for run in runs.values()), default=0)
    curve = {round: _at(runs, metric, round) for round in range(last + 1)}
    return {round: scores for round, scores in curve.items() if scores}


def _round_charts(runs: Mapping[str, _Runs], metric: str) -> list[Chart]:
    curves = {arm: _curve(own, metric) for arm, own in runs.items()}
    first, baseline = next(iter(curves.items()))
    means = []
    differences = []
    for colour, (arm, curve) in enumerate(curves.items()):
        mean = Series(arm, colour, points=[], scatter=[])
        difference = Series(arm, colour, points=[], scatter=[])
        for round, scores in curve.items():
            mean.points.append((round, fmean(scores.values())))
            mean.scatter.extend((round, score) for score in scores.values())
            paired = _paired(scores, baseline.get(round, {}))
            if paired:
                difference.points.append((round, *interval(paired)))
                difference.scatter.extend((round, value) for value in paired)
        if mean.points:
            means.append(mean)
        if difference.points and arm != first:
            differences.append(difference)
    charts = (
        ("Accuracy", "Each arm's mean. A faint dot is one seed.", means),
        (f"Difference from {first}", "Paired by seed, with its 95% interval.", differences),
    )
    return [
        Chart(title=title, note=note, x="round", percent_y=True, series=series)
        for title, note, series in charts
        if series
    ]


def _cost_chart(runs: Mapping[str, _Runs], metric: str, cost: _Cost) -> list[Chart]:
    """Accuracy against the cost so far. There is no chart of a cost that no arm has."""
    curves: dict[str, list[Point]] = {arm: [] for arm in runs}
    for arm, own in runs.items():
        for round, scores in _curve(own, metric).items():
            spent = fmean(_cost(own[seed], cost, round) for seed in scores)
            curves[arm].append((spent, fmean(scores.values())))
    if not any(spent for points in curves.values() for spent, _ in points):
        return []
    label, _ = _COSTS[cost]
    return compare(Chart(title=f"Against {label}", x=label, whole_x=False, percent_y=True), curves)
