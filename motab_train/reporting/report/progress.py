"""The charts and the table that come from `metrics.jsonl`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from motab_train.reporting._teachers import by_teacher
from motab_train.reporting.report.charts import (
    Chart,
    Point,
    compare,
    compare_kinds,
    groups,
    width_for,
)
from motab_train.reporting.report.runs import Run

MAX_POINTS = 400
COSTS = {
    "student wrote": "synthesis/student_generated_tokens",
    "teacher wrote": "synthesis/teacher_generated_tokens",
    "teacher read": "synthesis/teacher_prefill_tokens",
    "discarded": "synthesis/discarded_tokens",
}


def progress_charts(runs: Sequence[Run]) -> list[Chart]:
    rate = Chart(
        title="Backtrack rate",
        note="The share of trajectories that breached and were corrected.",
        x="round",
        percent_y=True,
    )
    average = Chart(title="Average of the paper's 11 columns", x="round", percent_y=True)
    cost = Chart(title="Token cost", x="round")
    costs = {
        kind: {run.name: _points(run.by_round(metric)) for run in runs}
        for kind, metric in COSTS.items()
    }
    parts = [part for run in runs for part in _teachers(run) or [run]]
    gammas = {part.name: _points(part.by_round("synthesis/gamma0")) for part in parts}
    calibrated = any(len({point[1] for point in points}) > 1 for points in gammas.values())
    return [
        *(chart for name in _benchmarks(runs) for chart in _accuracy(runs, name)),
        *(chart for name in _benchmarks(runs) for chart in _responses(runs, name)),
        *compare(average, {run.name: _points(run.by_round("eval/average")) for run in runs}),
        *_by_step(runs, "Loss", "train/loss"),
        *compare(rate, {part.name: _points(_backtrack_rates(part)) for part in parts}),
        *(compare(Chart(title="Calibrated gamma0", x="round"), gammas) if calibrated else []),
        *compare_kinds(cost, costs),
        *_by_step(runs, "Learning rate", "train/learning_rate"),
        *_by_step(runs, "Gradient norm", "train/grad_norm"),
    ]


def round_table(runs: Sequence[Run]) -> list[list[str]]:
    """A header, then a row for each run and round. A column that no run fills is left out."""
    runs = [part for run in runs for part in (run, *_teachers(run))]
    columns = [
        *((f"{b} (pass@1)", ".1%", _each(runs, f"eval/{b}/pass@1")) for b in _benchmarks(runs)),
        ("average of 11", ".1%", _each(runs, "eval/average")),
        ("mean loss", "#.3g", [_mean_losses(run) for run in runs]),
        ("trajectories", ",.0f", _each(runs, "synthesis/trajectories")),
        ("backtrack rate", ".1%", [_backtrack_rates(run) for run in runs]),
        ("gamma0", ".3g", _each(runs, "synthesis/gamma0")),
        ("alpha", ".3g", _each(runs, "synthesis/alpha")),
        *((f"{kind} (tokens)", ",.0f", _each(runs, metric)) for kind, metric in COSTS.items()),
    ]
    columns = [column for column in columns if any(column[2])]
    table = [["run", "round", *(name for name, _, _ in columns)]]
    for index, run in enumerate(runs):
        own = [(style, values[index]) for _, style, values in columns]
        for round in sorted({round for _, values in own for round in values}):
            cells = (format(v[round], style) if round in v else "" for style, v in own)
            table.append([run.name, str(round) if round else "before", *cells])
    return table


def _teachers(run: Run) -> list[Run]:
    """Each teacher's part of a run that has several, as if it were a run."""
    rows = defaultdict(list)
    for row in run.rows:
        for name, part in by_teacher(row).items():
            rows[name].append({"round": row["round"], **part})
    return [replace(run, name=f"{run.name}: {name}", rows=rows[name]) for name in sorted(rows)]


def _each(runs: Sequence[Run], metric: str) -> list[dict[int, float]]:
    return [run.by_round(metric) for run in runs]


def _points(by_round: dict[int, float]) -> list[Point]:
    return sorted((round, value) for round, value in by_round.items() if math.isfinite(value))


def _backtrack_rates(run: Run) -> dict[int, float]:
    """Methods without a boundary log a rate of zero, which is not a result."""
    rates = run.by_round("synthesis/backtrack_rate")
    return rates if run.by_round("synthesis/gamma0") or any(rates.values()) else {}


def _mean_losses(run: Run) -> dict[int, float]:
    losses = defaultdict(list)
    for row in run.rows:
        if "train/loss" in row:
            losses[int(row["round"])].append(row["train/loss"])
    return {round: sum(values) / len(values) for round, values in losses.items()}


def _benchmarks(runs: Sequence[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for row in run.rows for key in row)
    scores = (key for key in keys if key.startswith("eval/") and key.endswith("/pass@1"))
    return [key.removeprefix("eval/").removesuffix("/pass@1") for key in scores]


def _accuracy(runs: Sequence[Run], benchmark: str) -> list[Chart]:
    def points(run: Run) -> list[Point]:
        score, low, high = (
            run.by_round(f"eval/{benchmark}/pass@1{end}") for end in ("", "_low", "_high")
        )
        return [
            (r, score[r], low[r], high[r]) if r in low and r in high else (r, score[r])
            for r in sorted(score)
        ]

    chart = Chart(
        title=f"Accuracy on {benchmark}",
        note="pass@1, with its 95% interval. Round 0 is before training.",
        x="round",
        percent_y=True,
    )
    return compare(chart, {run.name: points(run) for run in runs})


def _responses(runs: Sequence[Run], benchmark: str) -> list[Chart]:
    """A student that learns to loop shows here first. A benchmark's parts have none of these."""
    charts = {
        "mean_length": Chart(title=f"Response length on {benchmark}", note="In tokens.", x="round"),
        "cut_by_length": Chart(
            title=f"Responses that never end on {benchmark}", x="round", percent_y=True
        ),
        "revisions": Chart(title=f"Revisions per response on {benchmark}", x="round"),
    }
    return [
        drawn
        for key, chart in charts.items()
        for drawn in compare(
            chart, {run.name: _points(run.by_round(f"eval/{benchmark}/{key}")) for run in runs}
        )
    ]


def _by_step(runs: Sequence[Run], title: str, metric: str) -> list[Chart]:
    finite: dict[str, list[Point]] = {}
    notes = []
    for run in runs:
        steps = {r["train/step"]: r[metric] for r in run.rows if {"train/step", metric} <= r.keys()}
        finite[run.name] = sorted((s, value) for s, value in steps.items() if math.isfinite(value))
        if lost := len(steps) - len(finite[run.name]):
            notes.append(f"Not finite, and not drawn, at {lost:,} of {run.name}'s steps.")
    width = width_for(max(map(len, finite.values())), MAX_POINTS)
    if width > 1:
        notes.append(f"Each point is the mean of {width} steps.")
    means: dict[str, list[Point]] = {
        name: [(g[-1][0], sum(p[1] for p in g) / len(g)) for g in groups(points, width)]
        for name, points in finite.items()
    }
    return compare(Chart(title=title, note=" ".join(notes), x="optimiser step"), means)
