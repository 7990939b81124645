"""A study's `comparison.json`, its page and its table, from the metrics of its runs."""

import json
import math
import re
import statistics
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

import mpmath

from motab_train.reporting.charts import Chart, Point, Series, compare
from motab_train.reporting.page import render
from motab_train.store.overwriting import refuse_foreign
from motab_train.store.reader import Run, benchmark_name, open_runs
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact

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


_ENOUGH_SEEDS = 5
# A field of `comparison.json`, its label, and a pattern for the metrics that it sums.
_COSTS = {
    "teacher_generated_tokens": ("teacher-written tokens", "synthesis/teacher_generated_tokens"),
    "teacher_scored_tokens": ("teacher-scored tokens", "synthesis/teacher_scored_tokens"),
    "trained_tokens": ("trained tokens", "train/tokens"),
    "seconds": ("seconds", "time/(?!start_up).*"),
}

Arm = dict[str, Any]  # an object of `comparison.json`
Runs = dict[int, Run]  # an arm's finished runs, by seed


def check_comparison_folder(folder: Path) -> None:
    refuse_foreign(folder / "comparison.json", '"arm":')
    refuse_foreign(folder / "comparison.html", "<title>motab-train comparison</title>")


def write_comparison(
    folder: Path,
    arms: Mapping[str, Sequence[Path]],
    seeds: Sequence[int],
    tuned: Mapping[str, Mapping[str, Any]],
    failed: Mapping[Path, str],
    notes: Sequence[str],
) -> list[Arm]:
    """Each arm has its runs in the order of `seeds`, and the first arm is the baseline."""
    check_comparison_folder(folder)
    runs = {
        arm: {s: open_runs([p])[0] for s, p in zip(seeds, paths, strict=True) if p not in failed}
        for arm, paths in arms.items()
    }
    entries = (entry for own in runs.values() for run in own.values() for entry in run.benchmarks)
    benchmark = next(map(benchmark_name, entries), None)
    metric, baseline = f"eval/{benchmark}/pass@1", next(iter(runs.values()))
    result = []
    for arm, own in runs.items():
        scores, paths = _at(own, metric), zip(seeds, arms[arm], strict=True)
        differences = _paired(scores, _at(baseline, metric))
        row: Arm = {"arm": arm, "benchmark": benchmark, "by_seed": [scores.get(s) for s in seeds]}
        row |= _estimate(("mean", "low", "high"), list(scores.values()))
        row |= _estimate(("difference", "difference_low", "difference_high"), differences)
        row["tuned"] = redact(tuned.get(arm, {}))
        row |= {key: _mean([_cost(run, key) for run in own.values()]) for key in _COSTS}
        row["seeds"] = list(seeds)
        row["untrained"] = _mean(list(_at(own, metric, 0).values()))
        row["never_end"] = _mean(list(_at(own, f"eval/{benchmark}/cut_by_length").values()))
        row["verdict"] = "baseline" if own is baseline else _verdict(differences)
        if lost := {str(seed): failed[path] for seed, path in paths if path in failed}:
            row["failed"] = redact(lost)
        result.append(row)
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


def _at(runs: Runs, metric: str, round: int | None = None) -> dict[int, float]:
    """By seed, in `round` or else in each run's last. No earlier score stands in for it."""
    values = {
        seed: run.by_round(metric).get(_last(run) if round is None else round)
        for seed, run in runs.items()
    }
    return {seed: value for seed, value in values.items() if value is not None}


def _last(run: Run) -> int:
    return int(run.settings["rounds"])


def _paired(scores: Mapping[int, float], baseline: Mapping[int, float]) -> list[float]:
    return [score - baseline[seed] for seed, score in scores.items() if seed in baseline]


def _mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values else None


def _estimate(keys: Sequence[str], values: Sequence[float]) -> dict[str, float | None]:
    return dict.fromkeys(keys) | dict(zip(keys, interval(values), strict=False))


def _cost(run: Run, key: str, until: int | None = None) -> float:
    metric, last = _COSTS[key][1], _last(run) if until is None else until
    return sum(
        value
        for row in run.rows
        for name, value in row.items()
        if row["round"] <= last and re.fullmatch(metric, name)
    )


def _verdict(differences: Sequence[float]) -> str:
    if len(differences) < 2:
        return "not shown to differ: " + ("one seed" if differences else "no seed to pair")
    _, low, high = interval(differences)
    if low > 0 or high < 0:
        return "better" if low > 0 else "worse"
    if not any(differences):
        return "not shown to differ: the same score on every seed"
    count = seeds_needed(differences)
    if count is None:
        return f"not shown to differ: it would take over {MOST_SEEDS} seeds to settle"
    return f"not shown to differ: about {count} seeds would settle it"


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
    mean, *ends = [f"{100 * value:{sign}.1f}" for value in values if value is not None] or ["-"]
    return f"{mean} ({ends[0]} to {ends[1]})" if ends else mean


def _score_table(arms: Sequence[Arm]) -> list[list[str]]:
    seeds = "seeds " + ", ".join(map(str, arms[0]["seeds"]))
    table = [["arm", "untrained", "accuracy", seeds, "never end", "difference", "verdict"]]
    for arm in arms:
        difference = (arm[f"difference{end}"] for end in ("", "_low", "_high"))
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
        table.append([arm["arm"], *costs, ", ".join(f"{k}={v}" for k, v in arm["tuned"].items())])
    return table if any(arm["tuned"] for arm in arms) else [row[:-1] for row in table]


def _aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _curve(runs: Runs, metric: str) -> dict[int, dict[int, float]]:
    """By round, then by seed."""
    rounds = range(max(map(_last, runs.values()), default=0) + 1)
    return {round: scores for round in rounds if (scores := _at(runs, metric, round))}


def _round_charts(runs: Mapping[str, Runs], metric: str) -> list[Chart]:
    curves = {arm: _curve(own, metric) for arm, own in runs.items()}
    first, baseline = next(iter(curves.items()))
    means, differences = [], []
    for colour, (arm, curve) in enumerate(curves.items()):
        points: list[Point] = [(r, fmean(scores.values())) for r, scores in curve.items()]
        each: list[Point] = [(r, score) for r, scores in curve.items() for score in scores.values()]
        means += [Series(arm, colour, points, each)] if points else []
        pairs = {r: _paired(scores, baseline.get(r, {})) for r, scores in curve.items()}
        points = [(r, *interval(values)) for r, values in pairs.items() if values]
        each = [(r, value) for r, values in pairs.items() for value in values]
        differences += [Series(arm, colour, points, each)] if points and colour else []
    charts = (
        ("Accuracy", "Each arm's mean. A faint dot is one seed.", means),
        (f"Difference from {first}", "Paired by seed, with its 95% interval.", differences),
    )
    return [
        Chart(title=title, note=note, x="round", percent_y=True, series=series)
        for title, note, series in charts
        if series
    ]


def _cost_chart(runs: Mapping[str, Runs], metric: str, key: str) -> list[Chart]:
    label = _COSTS[key][0]
    points: dict[str, list[Point]] = {
        arm: [
            (fmean(_cost(own[seed], key, round) for seed in scores), fmean(scores.values()))
            for round, scores in _curve(own, metric).items()
        ]
        for arm, own in runs.items()
    }
    chart = Chart(title=f"Against {label}", x=label, whole_x=False, percent_y=True)
    return compare(chart, points) if any(x for own in points.values() for x, _ in own) else []
