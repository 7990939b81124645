"""What any boundary would have done, from trajectories that were scored once, whole."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from motab_train.diagnostics.survey import SURVEY, Trace, traces

__all__ = ["SURVEY", "Choice", "Trace", "cell", "choose", "gamma0_for", "grid", "traces"]

GAMMAS = [step / 10 for step in range(1, 10)]
ALPHAS = [0.0, 0.5, 1.0, 2.0]
DEFAULT_TARGET = 0.5
_ALPHA_SHARES = [step / 10 for step in range(10, -1, -1)]
_CLOSE_ENOUGH, _MET = 0.01, 0.05


def _mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.fmean(values) if values else None


Cell = dict[str, float | None]


def cell(sample: Sequence[Trace], gamma0: float, alpha: float) -> Cell:
    found = [(trace, trace.breach(gamma0, alpha)) for trace in sample]
    breached = [(trace, at) for trace, at in found if at]
    graded = [(not t.correct, at is not None) for t, at in found if t.correct is not None]
    rate = statistics.fmean(bool(at) or trace.forced for trace, at in found)
    return {
        "gamma0": gamma0,
        "alpha": alpha,
        "backtrack_rate": rate,
        "standard_error": math.sqrt(rate * (1 - rate) / len(sample)),
        "mean_breach": _mean(at for _, at in breached),
        "mean_relative_breach": _mean(at / len(t.values) for t, at in breached),
        "mean_backtrack_depth": _mean(t.depth(at) for t, at in breached),
        "precision": _mean(wrong for wrong, flagged in graded if flagged),
        "recall": _mean(flagged for wrong, flagged in graded if wrong),
        "false_alarm_rate": _mean(flagged for wrong, flagged in graded if not wrong),
    }


def grid(sample: Sequence[Trace]) -> list[Cell]:
    return [cell(sample, gamma0, alpha) for alpha in ALPHAS for gamma0 in GAMMAS]


def _rates(sample: Sequence[Trace], alpha: float) -> list[tuple[float, float, float]]:
    """A gamma0 midway between each two at which the rate changes, its rate, and that by value."""
    ranges = [trace.breaching_gammas(alpha) for trace in sample]
    edges = sorted({0.0, 1.0, *(min(edge, 1.0) for own in ranges for r in own for edge in r)})
    rates = []
    for gamma0 in ((low + high) / 2 for low, high in pairwise(edges)):
        by_value = [any(low < gamma0 <= high for low, high in own) for own in ranges]
        either = [found or trace.forced for found, trace in zip(by_value, sample, strict=True)]
        rates.append((gamma0, statistics.fmean(either), statistics.fmean(by_value)))
    return rates


def _nearest(sample: Sequence[Trace], alpha: float, rate: float) -> tuple[float, float, float]:
    return min(_rates(sample, alpha), key=lambda r: (abs(r[1] - rate), r[1] == 0, abs(r[2] - rate)))


def gamma0_for(sample: Sequence[Trace], alpha: float, rate: float) -> float:
    """The gamma0 in [0, 1] whose backtrack rate is nearest to `rate`, midway between two steps."""
    return _nearest(sample, alpha, rate)[0]


@dataclass(frozen=True)
class Choice:
    gamma0: float
    alpha: float
    rate: float
    rate_by_value: float


def choose(sample: Sequence[Trace], alpha: float, rate: float, lower: bool = True) -> Choice:
    """The boundary nearest to `rate`. It keeps as much of `alpha` as lets some gamma0 reach it."""
    choices = []
    for lowered in dict.fromkeys(round(alpha * share, 6) for share in _ALPHA_SHARES):
        gamma0, total, by_value = _nearest(sample, lowered, rate)
        choices.append(Choice(gamma0, lowered, total, by_value))
        if not lower or total >= rate - max(_CLOSE_ENOUGH, 0.5 / len(sample)):
            break
    return min(choices, key=lambda choice: (abs(choice.rate - rate), choice.rate == 0))


def why_missed(sample: Sequence[Trace], choice: Choice, rate: float) -> str | None:
    """None when the choice meets the target."""
    if abs(choice.rate - rate) <= _MET:
        return None
    if (forced := statistics.fmean(trace.forced for trace in sample)) > rate:
        return f"{forced:.0%} of the answers are wrong, and motab.breach_on_wrong corrects them all"
    if len(sample) < 1 / _MET:
        return f"{len(sample)} trajectories allow no nearer rate"
    if choice.rate > rate:
        return "too many trajectories breach at any lower gamma0, or at none"
    return "the other trajectories score alike, or have no unsafe step that the student leaves"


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
