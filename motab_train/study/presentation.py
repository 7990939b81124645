"""A comparison for reading: its tables in the terminal, and its page."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import TypedDict

from motab_train.reporting.charts import Chart, Point, Series, compare
from motab_train.reporting.page import render
from motab_train.study.costs import Cost, outdated_costs
from motab_train.study.results import Measured, Runs, check_same_questions, measure
from motab_train.study.schema import MEAN, Arm, Scores

_ENOUGH_SEEDS = 5  # below which a difference is called weak evidence
_COSTS: dict[Cost, str] = {
    "teacher_generated_tokens": "teacher-written tokens",
    "teacher_scored_tokens": "teacher-scored tokens",
    "trained_tokens": "trained tokens",
    "seconds": "seconds",
}


class _Table(TypedDict):
    caption: str
    rows: list[list[str]]  # the first is the header


def comparison_text(arms: Sequence[Arm]) -> str:
    """What `write_comparison` returned, for the terminal."""
    tables = [*_score_tables(arms), *_grid_tables(arms)]
    parts = [f"{table['caption']}\n{_aligned(table['rows'])}" for table in tables]
    parts = [_lead(arms), *parts, _aligned(_cost_table(arms)), "\n".join(_warnings(arms))]
    return "\n\n".join(filter(None, parts))


def comparison_page(
    title: str, arms: Sequence[Arm], runs: Mapping[str, Runs], notes: Sequence[str]
) -> str:
    """Its charts are of the mean over the benchmarks."""
    curves = _curves(runs, _scored(arms))
    content = {
        "title": title,
        "lead": _lead(arms),
        "scores": _score_tables(arms),
        "grids": _grid_tables(arms),
        "costs": _cost_table(arms),
        "notes": [*_warnings(arms), *notes],
        "by_round": _round_charts(curves),
        "by_cost": [chart for cost in _COSTS for chart in _cost_chart(runs, curves, cost)],
    }
    return render(content, "comparison.html", ("dom.js", "chart.js", "comparison.js"))


def setting_text(keys: Mapping[str, object]) -> str:
    return " ".join(f"{key}={value}" for key, value in keys.items())


def _scored(arms: Sequence[Arm]) -> list[str]:
    """The benchmarks on which some run has a score."""
    names = [name for name in arms[0]["benchmarks"] if name != MEAN]
    return [
        name for name in names if any(arm["benchmarks"][name]["mean"] is not None for arm in arms)
    ]


def _lead(arms: Sequence[Arm]) -> str:
    if not _scored(arms):
        return "There are no scores: no run finished with one."
    lead = (
        "Accuracy after the last round, in percent, with 95% intervals over seeds and questions. "
        f"Differences are from {arms[0]['arm']}, paired by seed and question."
    )
    if len(arms) > 2:
        lead += f" Verdicts allow for {len(arms) - 1} comparisons, by Holm's correction."
    return lead


def _warnings(arms: Sequence[Arm]) -> Iterator[str]:
    scored = _scored(arms)
    for arm in arms:
        name = arm["arm"]
        loss = "no arm has a verdict" if arm is arms[0] else "it has no verdict"
        for seed, message in arm.get("failed", {}).items():
            yield f"{name} failed on seed {seed}, so {loss}: {message}"
        for seed, keys in arm["edited"].items():
            costs = " and ".join(_COSTS[cost] for cost in sorted(outdated_costs(keys)))
            yield (
                f"{name} ran seed {seed} under another {', '.join(keys)}, so that run's {costs} "
                "are left out. To measure them, give the arm a new name."
            )
    is_explained = bool(arms[0].get("failed"))
    for arm in arms:
        unjudged = [name for name in scored if arm["benchmarks"][name]["verdict"] is None]
        if unjudged and not (is_explained or arm.get("failed")):
            yield (
                f"{arm['arm']} has no verdict on {', '.join(unjudged)}: one of its runs, or of "
                "the baseline's, lacks the graded answers in its last round's eval/ folder."
            )
    has_verdicts = any(arm["verdict"] for arm in arms[1:])
    if has_verdicts and len(arms[0]["seeds"]) < _ENOUGH_SEEDS:
        yield f"With fewer than {_ENOUGH_SEEDS} seeds, a difference is weak evidence."


def _percent(
    mean: float | None, low: float | None = None, high: float | None = None, sign: str = ""
) -> str:
    if mean is None:
        return "-"
    text = f"{100 * mean:{sign}.1f}"
    # Where nothing varied the formula gives no width, which is not certainty.
    if low is None or high is None or high - low < 1e-12:
        return text
    return f"{text} ({100 * low:{sign}.1f} to {100 * high:{sign}.1f})"


def _score_tables(arms: Sequence[Arm]) -> list[_Table]:
    scored = _scored(arms)
    titles = {name: name for name in scored}
    if len(scored) > 1:
        titles[MEAN] = f"The mean of {', '.join(scored)}"
    header = ["arm", "untrained", "accuracy", _seeds_text(arms[0]["seeds"])]
    header += ["never end", "difference", "verdict"]
    tables = []
    for name, title in titles.items():
        scores = {arm["arm"]: arm["benchmarks"][name] for arm in arms}
        questions = max(own["questions"] or 0 for own in scores.values())
        rows = [[arm, *_score_cells(own)] for arm, own in scores.items()]
        tables.append(_Table(caption=f"{title}: {questions:,} questions", rows=[header, *rows]))
    return tables


def _score_cells(scores: Scores) -> list[str]:
    difference = scores["difference"], scores["difference_low"], scores["difference_high"]
    return [
        _percent(scores["untrained"]),
        _percent(scores["mean"], scores["low"], scores["high"]),
        ", ".join(map(_percent, scores["by_seed"])),
        _percent(scores["never_end"]),
        "" if scores["verdict"] == "baseline" else _percent(*difference, sign="+"),
        scores["verdict"] or "no verdict",
    ]


def _grid_tables(arms: Sequence[Arm]) -> list[_Table]:
    points = [(arm["arm"], point) for arm in arms for point in arm["grid"]]
    if not points:
        return []
    _, first = points[0]
    rows = [["arm", "setting", "accuracy", _seeds_text(first["seeds"]), ""]]
    for arm, point in points:
        by_seed = ", ".join(map(_percent, point["by_seed"]))
        chosen = "chosen" if point["chosen"] else ""
        rows.append([arm, setting_text(point["keys"]), _percent(point["mean"]), by_seed, chosen])
    return [_Table(caption="Tuning, on the validation questions", rows=rows)]


def _seeds_text(seeds: Sequence[int]) -> str:
    return "seeds " + ", ".join(map(str, seeds))


def _cost_table(arms: Sequence[Arm]) -> list[list[str]]:
    table = [["mean of a run", *_COSTS.values()]]
    for arm in arms:
        costs = ("-" if arm[key] is None else f"{arm[key]:,.0f}" for key in _COSTS)
        table.append([arm["arm"], *costs])
    return table


def _aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


_Curves = dict[str, dict[int, Measured]]  # by arm, then by round


def _curves(runs: Mapping[str, Runs], benchmarks: Sequence[str]) -> _Curves:
    every_run = [run for own in runs.values() for run in own.values()]
    curves: _Curves = {arm: {} for arm in runs}
    for round in range(max((run.rounds for run in every_run), default=0) + 1):
        for benchmark in benchmarks:
            check_same_questions(every_run, benchmark, round)
        for arm, own in runs.items():
            measured = measure(own, benchmarks, round)
            if measured.by_seed:
                curves[arm][round] = measured
    return curves


def _round_charts(curves: _Curves) -> list[Chart]:
    first, baseline = next(iter(curves.items()))
    means = []
    differences = []
    for colour, (arm, curve) in enumerate(curves.items()):
        mean = Series(arm, colour, points=[], scatter=[])
        difference = Series(arm, colour, points=[], scatter=[])
        for round, measured in curve.items():
            _add_point(mean, round, measured, ())
            if arm != first and round in baseline:
                paired = measured.minus(baseline[round])
                estimate = paired.estimate()
                _add_point(difference, round, paired, estimate.interval(-1, 1) if estimate else ())
        if mean.points:
            means.append(mean)
        if difference.points:
            differences.append(difference)
    charts = (
        ("Accuracy", "Each arm's mean over the benchmarks. A faint dot is one seed.", means),
        (
            f"Difference from {first}",
            "With its 95% interval over seeds and questions.",
            differences,
        ),
    )
    return [
        Chart(title=title, note=note, x="round", percent_y=True, series=series)
        for title, note, series in charts
        if series
    ]


def _add_point(series: Series, round: int, measured: Measured, ends: Sequence[float]) -> None:
    if measured.mean is not None:
        series.points.append((round, measured.mean, *ends))
        series.scatter.extend((round, value) for value in measured.by_seed.values())


def _cost_chart(runs: Mapping[str, Runs], curves: _Curves, cost: Cost) -> list[Chart]:
    """Accuracy against the cost so far. There is no chart of a cost that no arm has."""
    points: dict[str, list[Point]] = {arm: [] for arm in runs}
    for arm, curve in curves.items():
        for round, measured in curve.items():
            costs = [runs[arm][seed].cost(cost, round) for seed in measured.by_seed]
            known = [spent for spent in costs if spent is not None]
            if known:
                points[arm].append((fmean(known), fmean(measured.by_seed.values())))
    if not any(spent for own in points.values() for spent, _ in own):
        return []
    label = _COSTS[cost]
    return compare(Chart(title=f"Against {label}", x=label, whole_x=False, percent_y=True), points)
