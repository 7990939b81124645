"""The report's charts and tables, as plain data that `assets/chart.js` draws."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec

from motab_train.reporting.histograms import REPORT_BINS, Counts, Tally
from motab_train.reporting.summary import by_teacher
from motab_train.store.reader import Rows, by_round

_MAX_BARS = 40
_MAX_STEP_POINTS = 400
_MAX_EXPOSURE_POINTS = 200
_SOURCES = {
    "student": "the student's trajectories",
    "teacher": "the teacher's trajectories",
    "stitched": "stitched trajectories",
}
_COSTS = {
    "student wrote": "synthesis/student_generated_tokens",
    "teacher wrote": "synthesis/teacher_generated_tokens",
    "teacher read": "synthesis/teacher_prefill_tokens",
    "discarded": "synthesis/discarded_tokens",
}

_MetricsByRun = Mapping[str, Rows]  # by the run's name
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


class _PositionBin(msgspec.Struct, frozen=True):
    position: int
    tokens: int
    student_logprob: float
    teacher_logprob: float
    divergence: float


class Analysis(msgspec.Struct, frozen=True):
    """`analysis.json`, which `motab-train analyze` writes."""

    student: str
    curves: dict[str, list[_PositionBin]]  # by who wrote the trajectories


class _Column(NamedTuple):
    heading: str
    style: str  # for `format`
    values: dict[str, dict[int, float]]  # by run, then by round


def compare(chart: Chart, runs: Mapping[str, list[Point]]) -> list[Chart]:
    """A series for each run, or no chart if none has points. A run's place gives its colour."""
    series = [
        Series(name, colour, [_rounded(point) for point in points])
        for colour, (name, points) in enumerate(runs.items())
        if points
    ]
    return [msgspec.structs.replace(chart, series=series)] if series else []


def _rounded(point: Point) -> Point:
    return tuple(float(f"{value:.7g}") for value in point)


def _compare_kinds(chart: Chart, kinds: Mapping[str, Mapping[str, list[Point]]]) -> list[Chart]:
    """One run's kinds share a chart. Several runs get a chart for each kind."""
    if all(len(runs) == 1 for runs in kinds.values()):
        by_kind = {kind: points for kind, runs in kinds.items() for points in runs.values()}
        return compare(chart, by_kind)
    charts = []
    for kind, runs in kinds.items():
        charts += compare(msgspec.structs.replace(chart, title=f"{chart.title}: {kind}"), runs)
    return charts


def _width_for(count: int, most: int) -> int:
    """The least bin width that puts `count` whole numbers in at most `most` bins."""
    return max(1, math.ceil(count / most))


def _groups(points: Sequence[Point], width: int) -> list[Sequence[Point]]:
    return [points[start : start + width] for start in range(0, len(points), width)]


def dynamics_charts(tallies: Mapping[str, Tally]) -> list[Chart]:
    """Where the students breach, and how their values are spread. Each run has a tally."""
    relative = Chart(
        title="Relative breach position",
        note="The student's characters up to the end of the breach, over those plus the "
        "correction's. The student stops there, so its own full length is unknown.",
        x="share written by the student",
        whole_x=False,
        percent_x=True,
        percent_y=True,
        bin_width=1 / REPORT_BINS,
    )
    values = Chart(
        title="Distribution of V",
        note="The share of all scored steps.",
        x="V",
        whole_x=False,
        percent_y=True,
        bin_width=1 / REPORT_BINS,
    )
    margins = Chart(
        title="Margin over the boundary",
        note="The share of the steps in each kind of trajectory. A step below 0 is a breach.",
        x="V \N{MINUS SIGN} \N{GREEK SMALL LETTER GAMMA}",
        whole_x=False,
        percent_y=True,
        bin_width=1 / REPORT_BINS,
    )
    kinds = {
        "uncorrected": {
            name: _fractions(tally.uncorrected_margin) for name, tally in tallies.items()
        },
        "corrected": {name: _fractions(tally.corrected_margin) for name, tally in tallies.items()},
    }
    return [
        *_steps_histogram(
            "Breach position",
            "The first unsafe step. Shares are of the corrected trajectories.",
            "step",
            {name: tally.breach for name, tally in tallies.items()},
            first=1,
        ),
        *compare(
            relative,
            {name: _fractions(tally.relative_breach, 0) for name, tally in tallies.items()},
        ),
        *_steps_histogram(
            "Backtrack depth",
            "From the breach to the backtrack point. At 0 they are the same step.",
            "steps back",
            {name: tally.depth for name, tally in tallies.items()},
            first=0,
        ),
        *_value_by_step(tallies),
        *compare(values, {name: _fractions(tally.value, 0) for name, tally in tallies.items()}),
        *_compare_kinds(margins, kinds),
    ]


def _fractions(counts: Counts, first: int | None = None) -> list[Point]:
    """Shares by bin, with the empty bins up to 1, so that runs and rounds share an axis."""
    if not counts:
        return []
    total = sum(counts.values())
    start = min(0, *counts) if first is None else first
    return [
        (index / REPORT_BINS, counts.get(index, 0) / total) for index in range(start, REPORT_BINS)
    ]


def _widen(counts: Counts, first: int, width: int) -> Counts:
    wide: Counts = defaultdict(float)
    for key in sorted(counts):
        wide[key - (key - first) % width] += counts[key]
    return wide


def _width(runs: Mapping[str, Counts], first: int) -> int:
    last = max((key for counts in runs.values() for key in counts), default=first)
    return _width_for(last - first + 1, _MAX_BARS)


def _steps_histogram(
    title: str, note: str, x: str, runs: Mapping[str, Counts], first: int
) -> list[Chart]:
    width = _width(runs, first)
    if width > 1:
        note += f" Each bar holds {width} steps."
    shares: dict[str, list[Point]] = {}
    for name, counts in runs.items():
        total = sum(counts.values())
        bars = _widen(counts, first, width)
        shares[name] = [(step, count / total) for step, count in bars.items()]
    return compare(Chart(title=title, note=note, x=x, percent_y=True, bin_width=width), shares)


def _value_by_step(tallies: Mapping[str, Tally]) -> list[Chart]:
    width = _width({name: tally.scored for name, tally in tallies.items()}, 1)
    means: dict[str, list[Point]] = {}
    for name, tally in tallies.items():
        sums = _widen(tally.value_sum, 1, width)
        counts = _widen(tally.scored, 1, width)
        means[name] = [(step, sums[step] / count) for step, count in counts.items()]
    note = "The mean over the trajectories that reach the step, which are fewer to the right."
    if width > 1:
        note += f" Each point holds {width} steps."
    return compare(Chart(title="V by step", note=note, x="step", y_axis="unit"), means)


def exposure_charts(analysis: Analysis) -> list[Chart]:
    """How the two models' log-probabilities drift apart along a trajectory."""
    charts = []
    for source, bins in analysis.curves.items():
        chart = Chart(
            title=f"On {_SOURCES.get(source, source)}",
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
        f"on {_SOURCES.get(source, source)}": _curve(bins, "divergence")
        for source, bins in analysis.curves.items()
    }
    return charts + compare(divergence, curves)


def _curve(bins: list[_PositionBin], field: str) -> list[Point]:
    """Neighbouring bins are merged, weighted by their tokens, when there are too many."""
    points = [(one.position, getattr(one, field), one.tokens) for one in bins if one.tokens]
    curve: list[Point] = []
    for group in _groups(points, _width_for(len(points), _MAX_EXPOSURE_POINTS)):
        weighted = sum(value * tokens for _, value, tokens in group)
        weight = sum(tokens for _, _, tokens in group)
        curve.append((group[0][0], weighted / weight))
    return curve


def progress_charts(runs: _MetricsByRun) -> list[Chart]:
    """Accuracy, loss and cost as training goes on."""
    rate = Chart(
        title="Backtrack rate",
        note="The share of trajectories that breached and were corrected.",
        x="round",
        percent_y=True,
    )
    average = Chart(title="Average of the paper's 11 columns", x="round", percent_y=True)
    cost = Chart(title="Token cost", x="round")
    costs = {kind: _round_points(runs, metric) for kind, metric in _COSTS.items()}
    teachers: dict[str, Rows] = {}
    for name, rows in runs.items():
        teachers |= _teacher_parts(name, rows) or {name: rows}
    rates = {name: _finite(_backtrack_rates(rows)) for name, rows in teachers.items()}
    gammas = _round_points(teachers, "synthesis/gamma0")
    calibrated = any(len({gamma for _, gamma in points}) > 1 for points in gammas.values())

    charts = []
    for benchmark in _benchmarks(runs):
        charts += _accuracy(runs, benchmark)
    for benchmark in _benchmarks(runs):
        charts += _responses(runs, benchmark)
    charts += compare(average, _round_points(runs, "eval/average"))
    charts += _by_step(runs, "Loss", "train/loss")
    charts += compare(rate, rates)
    if calibrated:
        charts += compare(Chart(title="Calibrated gamma0", x="round"), gammas)
    charts += _compare_kinds(cost, costs)
    charts += _by_step(runs, "Learning rate", "train/learning_rate")
    charts += _by_step(runs, "Gradient norm", "train/grad_norm")
    return charts


def round_table(runs: _MetricsByRun) -> list[list[str]]:
    """A header, then a row for each run and round. A column that no run fills is left out."""
    parts: dict[str, Rows] = {}
    for name, rows in runs.items():
        parts[name] = rows
        parts |= _teacher_parts(name, rows)
    columns = [column for column in _columns(parts) if any(column.values.values())]
    table = [["run", "round", *(column.heading for column in columns)]]
    for name in parts:
        rounds = {round for column in columns for round in column.values[name]}
        for round in sorted(rounds):
            cells = [name, str(round) if round else "before"]
            for column in columns:
                value = column.values[name].get(round)
                cells.append("" if value is None else format(value, column.style))
            table.append(cells)
    return table


def _columns(runs: _MetricsByRun) -> list[_Column]:
    def logged(heading: str, style: str, metric: str) -> _Column:
        return _Column(
            heading, style, {name: by_round(rows, metric) for name, rows in runs.items()}
        )

    losses = {name: _mean_losses(rows) for name, rows in runs.items()}
    rates = {name: _backtrack_rates(rows) for name, rows in runs.items()}
    return [
        *(logged(f"{name} (pass@1)", ".1%", f"eval/{name}/pass@1") for name in _benchmarks(runs)),
        logged("average of 11", ".1%", "eval/average"),
        _Column("mean loss", "#.3g", losses),
        logged("trajectories", ",.0f", "synthesis/trajectories"),
        _Column("backtrack rate", ".1%", rates),
        logged("gamma0", ".3g", "synthesis/gamma0"),
        logged("alpha", ".3g", "synthesis/alpha"),
        *(logged(f"{kind} (tokens)", ",.0f", metric) for kind, metric in _COSTS.items()),
    ]


def _teacher_parts(name: str, rows: Rows) -> dict[str, Rows]:
    """Each teacher's part of a run that has several, as if it were a run."""
    parts = defaultdict(list)
    for row in rows:
        for teacher, part in by_teacher(row).items():
            parts[teacher].append({"round": row["round"], **part})
    return {f"{name}: {teacher}": parts[teacher] for teacher in sorted(parts)}


def _round_points(runs: _MetricsByRun, metric: str) -> dict[str, list[Point]]:
    return {name: _finite(by_round(rows, metric)) for name, rows in runs.items()}


def _finite(values: Mapping[int, float]) -> list[Point]:
    return sorted((x, y) for x, y in values.items() if math.isfinite(y))


def _backtrack_rates(rows: Rows) -> dict[int, float]:
    """Methods without a boundary log a rate of zero, which is not a result."""
    rates = by_round(rows, "synthesis/backtrack_rate")
    has_boundary = bool(by_round(rows, "synthesis/gamma0"))
    return rates if has_boundary or any(rates.values()) else {}


def _mean_losses(rows: Rows) -> dict[int, float]:
    losses = defaultdict(list)
    for row in rows:
        if "train/loss" in row:
            losses[int(row["round"])].append(row["train/loss"])
    return {round: sum(values) / len(values) for round, values in losses.items()}


def _benchmarks(runs: _MetricsByRun) -> list[str]:
    """With their parts, such as a benchmark's levels of difficulty."""
    keys = dict.fromkeys(key for rows in runs.values() for row in rows for key in row)
    scores = (key for key in keys if key.startswith("eval/") and key.endswith("/pass@1"))
    return [key.removeprefix("eval/").removesuffix("/pass@1") for key in scores]


def _accuracy(runs: _MetricsByRun, benchmark: str) -> list[Chart]:
    chart = Chart(
        title=f"Accuracy on {benchmark}",
        note="pass@1, with its 95% interval. Round 0 is before training.",
        x="round",
        percent_y=True,
    )
    metric = f"eval/{benchmark}/pass@1"
    return compare(chart, {name: _with_intervals(rows, metric) for name, rows in runs.items()})


def _with_intervals(rows: Rows, metric: str) -> list[Point]:
    low = by_round(rows, f"{metric}_low")
    high = by_round(rows, f"{metric}_high")
    points: list[Point] = []
    for round, score in sorted(by_round(rows, metric).items()):
        if round in low and round in high:
            points.append((round, score, low[round], high[round]))
        else:
            points.append((round, score))
    return points


def _responses(runs: _MetricsByRun, benchmark: str) -> list[Chart]:
    """A student that learns to loop shows here first. A benchmark's parts have none of these."""
    by_metric = {
        "mean_length": Chart(title=f"Response length on {benchmark}", note="In tokens.", x="round"),
        "cut_by_length": Chart(
            title=f"Responses that never end on {benchmark}", x="round", percent_y=True
        ),
        "revisions": Chart(title=f"Revisions per response on {benchmark}", x="round"),
    }
    charts = []
    for metric, chart in by_metric.items():
        charts += compare(chart, _round_points(runs, f"eval/{benchmark}/{metric}"))
    return charts


def _by_step(runs: _MetricsByRun, title: str, metric: str) -> list[Chart]:
    finite: dict[str, list[Point]] = {}
    notes = []
    for name, rows in runs.items():
        steps = (row for row in rows if "train/step" in row and metric in row)
        values = {int(row["train/step"]): row[metric] for row in steps}
        finite[name] = _finite(values)
        lost = len(values) - len(finite[name])
        if lost:
            notes.append(f"Not finite, and not drawn, at {lost:,} of {name}'s steps.")
    width = _width_for(max(map(len, finite.values())), _MAX_STEP_POINTS)
    if width > 1:
        notes.append(f"Each point is the mean of {width} steps.")
    means = {
        name: [_mean_at_last_step(group) for group in _groups(points, width)]
        for name, points in finite.items()
    }
    return compare(Chart(title=title, note=" ".join(notes), x="optimiser step"), means)


def _mean_at_last_step(points: Sequence[Point]) -> Point:
    last_step, _ = points[-1]
    return last_step, sum(value for _, value in points) / len(points)
