"""Charts as plain data, which `assets/chart.js` draws."""

from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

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
