"""Whole trajectories, scored once, from which any boundary's breaches can be read."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

from motab_train.config.settings import Recipe
from motab_train.methods import Method, Passage, Sample, ScoredStep, Step, Task
from motab_train.methods.monitoring import (
    Monitored,
    backtrack_point,
    boundary,
    own_revision,
    threshold,
)
from motab_train.methods.protocols import PAPER, Decisions
from motab_train.store.trajectory import Trajectory

_GRID = 4096  # values of gamma0 between 0 and 1, among which a variant's thresholds are sought


def surveying(method: Method) -> Method:
    """The method that writes a survey for `method`: the student's whole answers, scored."""
    return Method(partial(_survey, decisions=method.decisions or PAPER))


def has_own_boundary(method: Method) -> bool:
    return (method.decisions or PAPER).boundary is not None


async def _survey(task: Task, decisions: Decisions) -> Sample:
    settings = task.recipe.motab
    if settings.self_revisions:
        sample = await _score_around_revisions(task, decisions)
    else:
        scored = await task.teacher.score(await task.student.write())
        sample = Sample(scored.steps, scored.end)
    if settings.breach_on_wrong and task.gradable:
        sample.extra["forced"] = bool(sample.steps) and not await task.is_correct(sample)
    return sample


async def _score_around_revisions(task: Task, decisions: Decisions) -> Sample:
    """Scores what follows each revision twice, since only a boundary says if it was needed."""
    monitored = Monitored(task.recipe, decisions)
    windows = task.student.windows()
    text = task.recipe.motab.revision_text
    if_needless = []

    def may_revise(step: Step) -> bool:
        return step.text.startswith(text) or text.startswith(step.text)

    while True:
        passages = [passage async for passage in windows]
        steps = [step for passage in passages for step in passage.steps]
        whole = Passage(steps, over=True, end=passages[-1].end)
        scored = await task.teacher.score(whole, after=monitored.standing())
        for step, following in zip(scored.steps, [*scored.steps[1:], None], strict=False):
            monitored.add(step)
            if not (following and may_revise(following)):
                continue
            revision = await own_revision(task, monitored, windows)
            if revision:
                if_needless.append((following.value, following.entropy))
                monitored.withdraw(revision)
                windows.resume(after=monitored.steps)
                break
        else:
            return Sample(monitored.steps, scored.end, extra={"if_needless": if_needless})


@dataclass(frozen=True)
class Trace:
    """The scores of one trajectory's steps."""

    values: list[float]
    entropies: list[float]
    correct: bool | None
    # For each step that a revision follows, by its number: V and H of that revision as a step.
    revisions: dict[int, tuple[float, float]] = field(default_factory=dict)
    forced: bool = False  # it breaches under any boundary, for its wrong answer

    def breach(self, gamma0: float, alpha: float) -> int | None:
        """The step that breaches by value."""

        def is_unsafe(value: float, entropy: float) -> bool:
            return value < boundary(entropy, gamma0, alpha)

        for number, score in enumerate(zip(self.values, self.entropies, strict=True), 1):
            if number not in self.revisions:
                if is_unsafe(*score):
                    return number
            elif not is_unsafe(*score) and is_unsafe(*self.revisions[number]):
                return number + 1  # the revision was needless, and is itself the breach
        return None

    def depth(self, breach: int) -> int:
        values = self.values[:breach]
        return len(values) - backtrack_point(values)

    def breaching_gammas(self, alpha: float) -> list[tuple[float, float]]:
        """The ranges `(low, high]` of gamma0 under which it breaches by value."""
        scores = enumerate(zip(self.values, self.entropies, strict=True), 1)
        thresholds = {number: threshold(*score, alpha) for number, score in scores}
        unrevised = [low for number, low in thresholds.items() if number not in self.revisions]
        ranges = [(min(unrevised, default=math.inf), math.inf)]
        for number, score in self.revisions.items():
            low, high = threshold(*score, alpha), thresholds[number]
            if low < high:  # the revision is unsafe while the step before it is still safe
                ranges.append((low, high))
        return ranges


def traces(method: Method, recipe: Recipe, trajectories: Iterable[Trajectory]) -> list[Trace]:
    """From a survey, or from a round. A round's end at their breaches, so they tell less.

    Under a variant's own boundary, which must rise with gamma0, a step's value becomes the gamma0
    above which it is unsafe, and its entropy 0.
    """
    trajectories = [one for one in trajectories if "unasked" not in one.tokens]
    own_boundary = (method.decisions or PAPER).boundary
    if own_boundary is None:
        return [_trace(trajectory) for trajectory in trajectories]

    @cache
    def recipe_at(point: int) -> Recipe:
        settings = recipe.motab.model_copy(update={"gamma0": point / _GRID})
        return recipe.model_copy(update={"motab": settings})

    def least_unsafe_gamma0(steps: Sequence[ScoredStep]) -> float:
        def is_unsafe(point: int) -> bool:
            return steps[-1].value < own_boundary(steps, recipe_at(point))

        return (bisect_left(range(_GRID + 1), True, key=is_unsafe) - 0.5) / _GRID

    def own_trace(trajectory: Trajectory) -> Trace:
        plain = _trace(trajectory)
        standing: list[ScoredStep] = []
        values, revisions = [], {}
        for number, step in enumerate(trajectory.steps, 1):
            ids = tuple(trajectory.token_ids[step.start : step.end]) if step.start else ()
            value, entropy = plain.values[number - 1], plain.entropies[number - 1]
            standing.append(
                ScoredStep(ids, step.text, value=value, entropy=entropy, withdrawn=step.withdrawn)
            )
            values.append(least_unsafe_gamma0(standing))
            if number in plain.revisions:
                value, entropy = plain.revisions[number]
                needless = ScoredStep((), recipe.motab.revision_text, value=value, entropy=entropy)
                revisions[number] = least_unsafe_gamma0([*standing, needless]), 0.0
                standing = [step for step in standing if not step.withdrawn]
        return Trace(values, [0.0] * len(values), plain.correct, revisions, plain.forced)

    return [own_trace(trajectory) for trajectory in trajectories]


def _trace(trajectory: Trajectory) -> Trace:
    steps, extra = trajectory.steps, trajectory.extra
    revised = [number for number, step in enumerate(steps, 1) if step.revised]
    if_needless = extra.get("if_needless", [(1.0, 0.0)] * len(revised))  # a round scores none
    return Trace(
        values=[step.value or 0.0 for step in steps],
        entropies=[step.entropy or 0.0 for step in steps],
        correct=extra.get("correct", trajectory.correct and trajectory.finished),
        revisions=dict(zip(revised, map(tuple, if_needless), strict=True)),
        forced=extra.get("forced", False),
    )
