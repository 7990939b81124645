"""What any boundary would have done, from trajectories that were scored once, whole."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from motab_train.methods import Method, Sample, Task
from motab_train.methods.motab import backtrack_point, boundary
from motab_train.store.trajectory import Trajectory

GAMMAS = [step / 10 for step in range(1, 10)]
ALPHAS = [0.0, 0.5, 1.0, 2.0]
DEFAULT_TARGET = 0.5


async def _survey(task: Task) -> Sample:
    scored = await task.teacher.score(await task.student.write())
    sample = Sample(scored.steps, scored.end)
    if task.question.answer is not None:
        sample.extra["correct"] = scored.end is not None and await task.is_correct(sample)
    return sample


SURVEY = Method(_survey)


@dataclass(frozen=True)
class Trace:
    values: list[float]
    entropies: list[float]
    correct: bool | None

    def breach(self, gamma0: float, alpha: float) -> int | None:
        steps = enumerate(zip(self.values, self.entropies, strict=True), 1)
        return next((n for n, (v, h) in steps if v < boundary(h, gamma0, alpha)), None)

    def threshold(self, alpha: float) -> float:
        """This trajectory breaches when gamma0 is above the result."""
        pairs = zip(self.values, self.entropies, strict=True)
        return min((v * math.exp(min(alpha * h, 700)) for v, h in pairs), default=math.inf)


def traces(trajectories: Iterable[Trajectory]) -> list[Trace]:
    return [
        Trace(
            [step.value or 0.0 for step in t.steps],
            [step.entropy or 0.0 for step in t.steps],
            t.extra.get("correct"),
        )
        for t in trajectories
    ]


def _mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.fmean(values) if values else None


Cell = dict[str, float | None]


def cell(sample: Sequence[Trace], gamma0: float, alpha: float) -> Cell:
    found = [(trace, trace.breach(gamma0, alpha)) for trace in sample]
    breached = [(trace, at) for trace, at in found if at]
    graded = [(not t.correct, at is not None) for t, at in found if t.correct is not None]
    rate = len(breached) / len(sample)
    return {
        "gamma0": gamma0,
        "alpha": alpha,
        "backtrack_rate": rate,
        "standard_error": math.sqrt(rate * (1 - rate) / len(sample)),
        "mean_breach": _mean(at for _, at in breached),
        "mean_relative_breach": _mean(at / len(t.values) for t, at in breached),
        "mean_backtrack_depth": _mean(at - backtrack_point(t.values[:at]) for t, at in breached),
        "precision": _mean(wrong for wrong, flagged in graded if flagged),
        "recall": _mean(flagged for wrong, flagged in graded if wrong),
        "false_alarm_rate": _mean(flagged for wrong, flagged in graded if not wrong),
    }


def grid(sample: Sequence[Trace]) -> list[Cell]:
    return [cell(sample, gamma0, alpha) for alpha in ALPHAS for gamma0 in GAMMAS]


def gamma0_for(sample: Sequence[Trace], alpha: float, rate: float) -> float:
    """The gamma0 in [0, 1] whose backtrack rate is nearest to `rate`, midway between two steps."""
    thresholds = sorted(trace.threshold(alpha) for trace in sample)
    edges = [0.0, *(min(threshold, 1.0) for threshold in thresholds), 1.0]
    gaps = [n for n in range(len(sample) + 1) if edges[n] < edges[n + 1]]
    breaches = min(gaps, key=lambda n: abs(n / len(sample) - rate))
    return (edges[breaches] + edges[breaches + 1]) / 2


def suggest(cells: Sequence[Cell], alpha: float, target: float | None) -> tuple[Cell, str]:
    """A cell and the reason for it. Ties go to the recipe's alpha."""

    def number(c: Cell, key: str) -> float:
        return c[key] or 0.0

    def separation(c: Cell) -> float:
        return number(c, "recall") - number(c, "false_alarm_rate")

    ordered = sorted(cells, key=lambda c: abs(number(c, "alpha") - alpha))
    usable = [
        c
        for c in ordered
        if 0.02 <= number(c, "backtrack_rate") <= 0.9 and c["false_alarm_rate"] is not None
    ]
    if target is None and usable and separation(best := max(usable, key=separation)) >= 0.1:
        return best, "its breaches best tell wrong answers from right ones"
    target = target or DEFAULT_TARGET
    best = min(ordered, key=lambda c: abs(number(c, "backtrack_rate") - target))
    return best, f"its backtrack rate is nearest to {target:.0%}"


_COLUMNS = {
    "alpha": ("alpha", "g"),
    "gamma0": ("gamma0", "g"),
    "backtrack_rate": ("backtrack rate", ".1%"),
    "standard_error": ("+/-", ".1%"),
    "mean_breach": ("breach step", ".1f"),
    "mean_relative_breach": ("of the way", ".0%"),
    "mean_backtrack_depth": ("depth", ".2f"),
    "precision": ("wrong if breach", ".0%"),
    "recall": ("breach if wrong", ".0%"),
    "false_alarm_rate": ("breach if right", ".0%"),
}


def table(cells: Sequence[Cell]) -> str:
    shown = {k: column for k, column in _COLUMNS.items() if any(c[k] is not None for c in cells)}
    rows = [[title for title, _ in shown.values()]]
    rows += [
        ["-" if c[k] is None else format(c[k], f) for k, (_, f) in shown.items()] for c in cells
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
