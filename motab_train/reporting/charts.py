"""The report's charts and tables, as plain data that `assets/chart.js` draws."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import msgspec

from motab_train.reporting.histograms import BINS, Counts, Tally
from motab_train.reporting.summary import by_teacher
from motab_train.store.reader import Analysis, Bin, Run

Point = tuple[float, ...]  # x and y, then the ends of y's interval if it has one


class Series(msgspec.Struct, frozen=True):
    name: str
    colour: int
    points: list[Point]
    scatter: list[Point] = []  # drawn faintly, and not joined


class Chart(msgspec.Struct, frozen=True, kw_only=True):
    title: str
    note: str = ""
    x: str
    series: list[Series] = []
    whole_x: bool = True
    percent_x: bool = False
    percent_y: bool = False
    y_axis: Literal["from zero", "unit"] = "from zero"
    bin_width: float | None = None  # makes it a histogram, in which x is where a bin starts


def compare(chart: Chart, runs: Mapping[str, list[Point]]) -> list[Chart]:
    """A series for each run, or no chart if none has points. A run's place gives its colour."""
    series = [
        Series(name, colour, [tuple(float(f"{v:.7g}") for v in point) for point in points])
        for colour, (name, points) in enumerate(runs.items())
        if points
    ]
    return [msgspec.structs.replace(chart, series=series)] if series else []


def compare_kinds(chart: Chart, kinds: Mapping[str, Mapping[str, list[Point]]]) -> list[Chart]:
    """One run's kinds share a chart. Several runs get a chart for each kind."""
    if all(len(runs) == 1 for runs in kinds.values()):
        return compare(chart, {k: points for k, runs in kinds.items() for points in runs.values()})
    return [
        drawn
        for kind, runs in kinds.items()
        for drawn in compare(msgspec.structs.replace(chart, title=f"{chart.title}: {kind}"), runs)
    ]


def width_for(count: int, most: int) -> int:
    """The least bin width that puts `count` whole numbers in at most `most` bins."""
    return max(1, -(-count // most))


def groups(points: Sequence[Point], width: int) -> list[Sequence[Point]]:
    return [points[start : start + width] for start in range(0, len(points), width)]


MAX_BINS = 40


def dynamics_charts(tallies: Mapping[str, Tally]) -> list[Chart]:
    """`tallies` has one entry for each run."""
    relative = Chart(
        title="Relative breach position",
        note="The student's characters up to the end of the breach, over those plus the "
        "correction's. The student stops there, so its own full length is unknown.",
        x="share written by the student",
        whole_x=False,
        percent_x=True,
        percent_y=True,
        bin_width=1 / BINS,
    )
    values = Chart(
        title="Distribution of V",
        note="The share of all scored steps.",
        x="V",
        whole_x=False,
        percent_y=True,
        bin_width=1 / BINS,
    )
    margins = Chart(
        title="Margin over the boundary",
        note="The share of the steps in each kind of trajectory. A step below 0 is a breach.",
        x="V \N{MINUS SIGN} \N{GREEK SMALL LETTER GAMMA}",
        whole_x=False,
        percent_y=True,
        bin_width=1 / BINS,
    )
    kinds = {
        "uncorrected": {name: _fractions(t.uncorrected_margin) for name, t in tallies.items()},
        "corrected": {name: _fractions(t.corrected_margin) for name, t in tallies.items()},
    }
    return [
        *_steps_histogram(
            "Breach position",
            "The first unsafe step. Shares are of the corrected trajectories.",
            "step",
            {name: t.breach for name, t in tallies.items()},
            first=1,
        ),
        *compare(relative, {n: _fractions(t.relative_breach, 0) for n, t in tallies.items()}),
        *_steps_histogram(
            "Backtrack depth",
            "From the breach to the backtrack point. At 0 they are the same step.",
            "steps back",
            {name: t.depth for name, t in tallies.items()},
            first=0,
        ),
        *_value_by_step(tallies),
        *compare(values, {name: _fractions(t.value, 0) for name, t in tallies.items()}),
        *compare_kinds(margins, kinds),
    ]


def _fractions(counts: Counts, first: int | None = None) -> list[Point]:
    """Shares by bin, with the empty bins up to 1, so that runs and rounds share an axis."""
    if not counts:
        return []
    total = sum(counts.values())
    start = min(0, *counts) if first is None else first
    return [(index / BINS, counts.get(index, 0) / total) for index in range(start, BINS)]


def _widen(counts: Counts, first: int, width: int) -> Counts:
    wide: Counts = defaultdict(float)
    for key in sorted(counts):
        wide[key - (key - first) % width] += counts[key]
    return wide


def _width(runs: Mapping[str, Counts], first: int) -> int:
    last = max((key for counts in runs.values() for key in counts), default=first)
    return width_for(last - first + 1, MAX_BINS)


def _steps_histogram(
    title: str, note: str, x: str, runs: Mapping[str, Counts], first: int
) -> list[Chart]:
    width = _width(runs, first)
    note += f" Each bar holds {width} steps." if width > 1 else ""
    shares: dict[str, list[Point]] = {
        name: [(key, n / sum(counts.values())) for key, n in _widen(counts, first, width).items()]
        for name, counts in runs.items()
    }
    return compare(Chart(title=title, note=note, x=x, percent_y=True, bin_width=width), shares)


def _value_by_step(tallies: Mapping[str, Tally]) -> list[Chart]:
    width = _width({name: t.scored for name, t in tallies.items()}, 1)
    means: dict[str, list[Point]] = {}
    for name, tally in tallies.items():
        sums, counts = _widen(tally.value_sum, 1, width), _widen(tally.scored, 1, width)
        means[name] = [(step, sums[step] / count) for step, count in counts.items()]
    note = "The mean over the trajectories that reach the step, which are fewer to the right."
    note += f" Each point holds {width} steps." if width > 1 else ""
    return compare(Chart(title="V by step", note=note, x="step", y_axis="unit"), means)


_MAX_EXPOSURE_POINTS = 200
SOURCES = {
    "student": "the student's trajectories",
    "teacher": "the teacher's trajectories",
    "stitched": "stitched trajectories",
}


def exposure_charts(analysis: Analysis) -> list[Chart]:
    charts = []
    for source, bins in analysis.curves.items():
        chart = Chart(
            title=f"On {SOURCES.get(source, source)}",
            note="Each model's mean log-probability per token.",
            x="token position",
        )
        models = {model: _curve(bins, f"{model}_logprob") for model in ("student", "teacher")}
        charts += compare(chart, models)
    divergence = Chart(
        title="Divergence",
        note="The mean absolute difference between the two models' log-probabilities per token.",
        x="token position",
    )
    curves = {
        f"on {SOURCES.get(source, source)}": _curve(bins, "divergence")
        for source, bins in analysis.curves.items()
    }
    return charts + compare(divergence, curves)


def _curve(bins: list[Bin], name: str) -> list[Point]:
    """Neighbouring bins are merged, weighted by their tokens, when there are too many."""
    points = [(b.position, getattr(b, name), b.tokens) for b in bins if b.tokens]
    return [
        (group[0][0], sum(p[1] * p[2] for p in group) / sum(p[2] for p in group))
        for group in groups(points, width_for(len(points), _MAX_EXPOSURE_POINTS))
    ]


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
