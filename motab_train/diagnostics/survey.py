"""Whole trajectories, scored once, from which any boundary's breaches can be read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

from motab_train.methods import Method, Passage, Sample, Step, Task
from motab_train.methods._decisions import PAPER, Decisions
from motab_train.methods.attempt import Attempt, backtrack_point, boundary, threshold
from motab_train.methods.revisions import own_revision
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


def _survey_under(decisions: Decisions) -> Method:
    return Method(partial(_survey, decisions=decisions))


SURVEY = _survey_under(PAPER)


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
