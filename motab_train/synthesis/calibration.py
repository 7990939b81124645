"""Choosing a boundary: the backtrack rate that each gamma0 and alpha would give on a survey."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.methods import Method
from motab_train.methods.protocols import PAPER
from motab_train.store.trajectory import Trajectory
from motab_train.synthesis.survey import Trace, traces

DEFAULT_TARGET = 0.5
# A backtrack rate outside these teaches little, or teaches doubt at every step.
LOW_RATE = 0.02
HIGH_RATE = 0.9

_LOWEST_TARGET = 0.1

_GAMMAS = [step / 10 for step in range(1, 10)]
_ALPHAS = [0.0, 0.5, 1.0, 2.0]
_ALPHA_SHARES = [step / 10 for step in range(10, -1, -1)]
_CLOSE_ENOUGH = 0.01  # to the target, for alpha to be lowered no further
NEAR = 0.05  # a rate further from the target is reported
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


Cell = dict[str, float | None]  # an entry of `calibration.json`


@dataclass(frozen=True)
class Choice:
    gamma0: float
    alpha: float
    rate: float
    rate_by_value: float  # without the breaches of `motab.breach_on_wrong`


def target_for(sample: Sequence[Trace]) -> float:
    """The rate for a recipe that names none: the teacher corrects as often as the student errs."""
    verdicts = [trace.correct for trace in sample if trace.correct is not None]
    if not verdicts:
        return DEFAULT_TARGET
    return min(max(1 - statistics.fmean(verdicts), _LOWEST_TARGET), HIGH_RATE)


def choose(sample: Sequence[Trace], alpha: float, rate: float, lower: bool = True) -> Choice:
    """The boundary nearest to `rate`. It keeps as much of `alpha` as lets some gamma0 reach it."""
    choices = []
    for lowered in dict.fromkeys(round(alpha * share, 6) for share in _ALPHA_SHARES):
        choices.append(_nearest(sample, lowered, rate))
        if not lower or choices[-1].rate >= rate - max(_CLOSE_ENOUGH, 0.5 / len(sample)):
            break
    return min(choices, key=lambda choice: (abs(choice.rate - rate), choice.rate == 0))


def _nearest(sample: Sequence[Trace], alpha: float, rate: float) -> Choice:
    """Tries a gamma0 midway between each two at which the rate changes."""
    ranges = [trace.breaching_gammas(alpha) for trace in sample]
    edges = {min(edge, 1.0) for own in ranges for pair in own for edge in pair}
    choices = []
    for below, above in pairwise(sorted(edges | {0.0, 1.0})):
        gamma0 = (below + above) / 2
        by_value = [any(low < gamma0 <= high for low, high in own) for own in ranges]
        either = [found or trace.forced for found, trace in zip(by_value, sample, strict=True)]
        choices.append(Choice(gamma0, alpha, statistics.fmean(either), statistics.fmean(by_value)))

    def distance(choice: Choice) -> tuple[float, bool, float]:
        return abs(choice.rate - rate), choice.rate == 0, abs(choice.rate_by_value - rate)

    return min(choices, key=distance)


def why_missed(sample: Sequence[Trace], choice: Choice, rate: float) -> str | None:
    """None when the choice meets the target."""
    if abs(choice.rate - rate) <= NEAR:
        return None
    forced = statistics.fmean(trace.forced for trace in sample)
    if forced > rate:
        return f"{forced:.0%} of the answers are wrong, and motab.breach_on_wrong corrects them all"
    if len(sample) < 1 / NEAR:
        return f"{len(sample)} trajectories allow no nearer rate"
    if choice.rate > rate:
        return "too many trajectories breach at any lower gamma0, or at none"
    return "the other trajectories score alike, or have no unsafe step that the student leaves"


def grid(method: Method, recipe: Recipe, surveyed: Sequence[Trajectory]) -> list[Cell]:
    """What the verb `calibrate` shows."""
    cells = []
    for alpha in _ALPHAS:
        sample = traces(method, with_values(recipe, {"motab.alpha": alpha}), surveyed)
        cells += [cell(sample, gamma0, alpha) for gamma0 in _GAMMAS]
    decisions = method.decisions or PAPER
    if decisions.boundary or decisions.backtrack:  # a variant's depth cannot be told from a trace
        return [own | {"mean_backtrack_depth": None} for own in cells]
    return cells


def cell(sample: Sequence[Trace], gamma0: float, alpha: float) -> Cell:
    found = [(trace, trace.breach(gamma0, alpha)) for trace in sample]
    breached = [(trace, breach) for trace, breach in found if breach]
    graded = [
        (not trace.correct, breach is not None)
        for trace, breach in found
        if trace.correct is not None
    ]
    rate = statistics.fmean(bool(breach) or trace.forced for trace, breach in found)
    return {
        "gamma0": gamma0,
        "alpha": alpha,
        "backtrack_rate": rate,
        "standard_error": math.sqrt(rate * (1 - rate) / len(sample)),
        "mean_breach": _mean(breach for _, breach in breached),
        "mean_relative_breach": _mean(breach / len(trace.values) for trace, breach in breached),
        "mean_backtrack_depth": _mean(trace.depth(breach) for trace, breach in breached),
        "precision": _mean(wrong for wrong, flagged in graded if flagged),
        "recall": _mean(flagged for wrong, flagged in graded if wrong),
        "false_alarm_rate": _mean(flagged for wrong, flagged in graded if not wrong),
    }


def suggest(cells: Sequence[Cell], alpha: float, target: float | None) -> tuple[Cell, str]:
    """A cell and the reason for it. Ties go to the recipe's alpha."""

    def number(cell: Cell, key: str) -> float:
        return cell[key] or 0.0

    def separation(cell: Cell) -> float:
        return number(cell, "recall") - number(cell, "false_alarm_rate")

    def is_usable(cell: Cell) -> bool:
        is_moderate = LOW_RATE <= number(cell, "backtrack_rate") <= HIGH_RATE
        return is_moderate and cell["false_alarm_rate"] is not None

    ordered = sorted(cells, key=lambda cell: abs(number(cell, "alpha") - alpha))
    best = max(filter(is_usable, ordered), key=separation, default=None)
    if target is None and best and separation(best) >= 0.1:
        return best, "its breaches best tell wrong answers from right ones"
    rate = target or DEFAULT_TARGET
    best = min(ordered, key=lambda cell: abs(number(cell, "backtrack_rate") - rate))
    return best, f"its backtrack rate is nearest to {rate:.0%}"


def table(cells: Sequence[Cell]) -> str:
    columns = []
    for key, (title, style) in _COLUMNS.items():
        values = [cell[key] for cell in cells]
        if any(value is not None for value in values):
            texts = [title, *("-" if value is None else format(value, style) for value in values)]
            width = max(map(len, texts))
            columns.append([text.rjust(width) for text in texts])
    return "\n".join("  ".join(row) for row in zip(*columns, strict=True))


def _mean(values: Iterable[float]) -> float | None:
    values = list(values)
    return statistics.fmean(values) if values else None
