"""What any boundary would have done, from trajectories that were scored once, whole."""

import math
import statistics
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise

from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.methods import Method, Passage, Sample, ScoredStep, Step, Task
from motab_train.methods.attempt import Attempt, backtrack_point, boundary, own_revision, threshold
from motab_train.methods.protocols import PAPER, Decisions
from motab_train.store.trajectory import Trajectory


async def _score_whole(task: Task) -> Sample:
    scored = await task.teacher.score(await task.student.write())
    return Sample(scored.steps, scored.end)


async def _score_around_revisions(task: Task, decisions: Decisions) -> Sample:
    """Scores what follows each revision twice, since only a boundary says if it was needed."""
    attempt, windows = Attempt._of(task.recipe, decisions), task.student.windows()
    text, if_needless = task.recipe.motab.revision_text, []

    def may_revise(step: Step) -> bool:
        return step.text.startswith(text) or text.startswith(step.text)

    while True:
        passages = [passage async for passage in windows]
        steps = [step for passage in passages for step in passage.steps]
        whole = Passage(steps, over=True, end=passages[-1].end)
        scored = await task.teacher.score(whole, after=attempt.standing())
        for step, following in zip(scored.steps, [*scored.steps[1:], None], strict=False):
            attempt.add(step)
            if not (following and may_revise(following)):
                continue
            if revision := await own_revision(task, attempt, windows):
                if_needless.append((following.value, following.entropy))
                attempt.withdraw(revision)
                windows.resume(after=attempt.steps)
                break
        else:
            return Sample(attempt.steps, scored.end, extra={"if_needless": if_needless})


async def _survey(task: Task, decisions: Decisions) -> Sample:
    settings = task.recipe.motab
    sample = await (
        _score_around_revisions(task, decisions) if settings.self_revisions else _score_whole(task)
    )
    if task.gradable:
        right = await task.is_correct(sample)
        sample.extra["correct"] = right and sample.end is not None
        sample.extra["forced"] = settings.breach_on_wrong and not right and bool(sample.steps)
    return sample


def survey_under(decisions: Decisions) -> Method:
    return Method(partial(_survey, decisions=decisions))


SURVEY = survey_under(PAPER)


@dataclass(frozen=True)
class Trace:
    values: list[float]
    entropies: list[float]
    correct: bool | None
    # For each step that a revision follows, by its number: V and H of that revision as a step.
    revisions: dict[int, tuple[float, float]] = field(default_factory=dict)
    forced: bool = False  # it breaches under any boundary, for its wrong answer

    def breach(self, gamma0: float, alpha: float) -> int | None:
        """The step that breaches by value."""
        for n, (v, h) in enumerate(zip(self.values, self.entropies, strict=True), 1):
            unsafe = v < boundary(h, gamma0, alpha)
            if n not in self.revisions:
                if unsafe:
                    return n
            elif not unsafe and self.revisions[n][0] < boundary(
                self.revisions[n][1], gamma0, alpha
            ):
                return n + 1
        return None

    def depth(self, breach: int) -> int:
        values = self.values[:breach]
        return len(values) - backtrack_point(values)

    def threshold(self, alpha: float) -> float:
        """This trajectory breaches when gamma0 is above the result."""
        steps = enumerate(zip(self.values, self.entropies, strict=True), 1)
        left = (threshold(v, h, alpha) for n, (v, h) in steps if n not in self.revisions)
        return min(left, default=math.inf)

    def breaching_gammas(self, alpha: float) -> list[tuple[float, float]]:
        """Ranges `(low, high]`. A revision breaches where the step before it is safe."""
        needless = [
            (threshold(*score, alpha), threshold(self.values[n - 1], self.entropies[n - 1], alpha))
            for n, score in self.revisions.items()
        ]
        return [(self.threshold(alpha), math.inf), *(r for r in needless if r[0] < r[1])]


def traces(trajectories: Iterable[Trajectory]) -> list[Trace]:
    """From a survey, or from a round. A round's end at their breaches, so they tell less."""

    def trace(t: Trajectory) -> Trace:
        revised = [n for n, step in enumerate(t.steps, 1) if step.revised]
        unknown = [(1.0, 0.0)] * len(revised)
        return Trace(
            [step.value or 0.0 for step in t.steps],
            [step.entropy or 0.0 for step in t.steps],
            t.extra.get("correct"),
            dict(zip(revised, map(tuple, t.extra.get("if_needless", unknown)), strict=True)),
            t.extra.get("forced", False),
        )

    return list(map(trace, trajectories))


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


_GRID = 4096  # values of gamma0 between 0 and 1


def has_own_boundary(method: Method) -> bool:
    return (method.decisions or PAPER).boundary is not None


def traces_under(method: Method, recipe: Recipe, sample: Iterable[Trajectory]) -> list[Trace]:
    """Under the user's boundary, a step's value becomes the gamma0 above which it is unsafe."""
    if (boundary := (method.decisions or PAPER).boundary) is None:
        return traces(sample)

    @cache
    def at(point: int) -> Recipe:
        settings = recipe.motab.model_copy(update={"gamma0": point / _GRID})
        return recipe.model_copy(update={"motab": settings})

    def threshold(steps: Sequence[ScoredStep]) -> float:
        unsafe = lambda point: steps[-1].value < boundary(steps, at(point))  # noqa: E731
        return (bisect_left(range(_GRID + 1), True, key=unsafe) - 0.5) / _GRID

    def trace(t: Trajectory) -> Trace:
        [plain] = traces([t])
        standing: list[ScoredStep] = []
        values, revisions = [], {}
        for n, (step, v, h) in enumerate(
            zip(t.steps, plain.values, plain.entropies, strict=True), 1
        ):
            ids = tuple(t.token_ids[step.start : step.end]) if step.start else ()
            standing.append(
                ScoredStep(ids, step.text, value=v, entropy=h, withdrawn=step.withdrawn)
            )
            values.append(threshold(standing))
            if n in plain.revisions:
                v, h = plain.revisions[n]
                needless = ScoredStep((), recipe.motab.revision_text, value=v, entropy=h)
                revisions[n] = threshold([*standing, needless]), 0.0
                standing = [step for step in standing if not step.withdrawn]
        return Trace(values, [0.0] * len(values), plain.correct, revisions, plain.forced)

    return list(map(trace, sample))


def grid_under(method: Method, recipe: Recipe, sample: Sequence[Trajectory]) -> list[Cell]:
    cells, own = [], method.decisions or PAPER
    for alpha in ALPHAS:
        found = traces_under(method, with_values(recipe, {"motab.alpha": alpha}), sample)
        cells += [cell(found, gamma0, alpha) for gamma0 in GAMMAS]
    unknown = {"mean_backtrack_depth": None} if own.boundary or own.backtrack else {}
    return [cell | unknown for cell in cells]
