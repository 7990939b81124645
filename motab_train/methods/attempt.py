"""The student's scored steps so far, and where MOTAB would go back to among them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from motab_train.config.settings import MotabSettings, Recipe
from motab_train.errors import UserError
from motab_train.methods.protocols import Decisions, ScoredStep, Task, Windows, token_ids


def boundary(entropy: float, gamma0: float, alpha: float) -> float:
    return gamma0 * math.exp(-alpha * entropy)


def threshold(value: float, entropy: float, alpha: float) -> float:
    """A step is unsafe when gamma0 is above this. It orders steps as V / gamma does."""
    return value * math.exp(min(alpha * entropy, 700))


def backtrack_point(values: Sequence[float]) -> int:
    """The step, counted from 1, at which the value fell most; the earliest on a tie."""
    return min(range(2, len(values) + 1), key=lambda k: values[k - 1] - values[k - 2], default=1)


@dataclass
class Attempt:
    """Steps are counted from 1 as they are recorded, so withdrawn ones count."""

    settings: MotabSettings
    steps: list[ScoredStep] = field(default_factory=list)
    # A variant's own decisions, each given the standing steps.
    own_boundary: Callable[[Sequence[ScoredStep]], float] | None = None
    own_backtrack: Callable[[Sequence[ScoredStep]], int] | None = None

    @classmethod
    def _of(cls, recipe: Recipe, own: Decisions, steps: Sequence[ScoredStep] = ()) -> "Attempt":
        def bound(decision: Callable[..., Any] | None) -> Any:
            return decision and (lambda standing: decision(standing, recipe))

        return cls(recipe.motab, list(steps), bound(own.boundary), bound(own.backtrack))

    @property
    def revisions(self) -> int:
        return sum(bool(step.revision) for step in self.steps)

    @property
    def untrained(self) -> list[int]:
        """The indices of the steps that the student revised, unless the loss takes all."""
        safe_only = self.settings.train_on == "safe"
        return [i for i, step in enumerate(self.steps) if step.revision and safe_only]

    def standing(self, before: int | None = None) -> list[ScoredStep]:
        """What the teacher reads: the steps that no revision withdrew."""
        steps = self.steps if before is None else self.steps[: before - 1]
        return [step for step in steps if not step.withdrawn]

    def add(self, step: ScoredStep) -> bool:
        """Returns whether the step is safe."""
        gamma = boundary(step.entropy, self.settings.gamma0, self.settings.alpha)
        if self.own_boundary:
            gamma = float(self.own_boundary([*self.standing(), step]))
        self.steps.append(replace(step, boundary=gamma))
        return step.value >= gamma

    def backtrack(self) -> int:
        """l*, if the last step is a breach."""
        if self.own_backtrack:
            standing = self.standing()
            if not 1 <= (chosen := self.own_backtrack(standing)) <= len(standing):
                raise UserError(f"method: its backtrack gave step {chosen} of {len(standing)}.")
            return self._numbers()[chosen - 1]
        if not self.settings.backtrack:
            return len(self.steps)
        return self._numbers()[backtrack_point([step.value for step in self.standing()]) - 1]

    def weakest(self) -> int:
        """The standing step with the smallest V / gamma, the earliest on a tie; 0 if none."""

        def margin(number: int) -> float:
            step = self.steps[number - 1]
            if self.own_boundary:
                return step.value / step.boundary if step.boundary else math.inf
            return threshold(step.value, step.entropy, self.settings.alpha)

        return min(self._numbers(), key=margin, default=0)

    def withdraw(self, revision: tuple[int, ...]) -> None:
        """The student has answered the last step with `revision`, which takes back l* to l."""
        first = self.backtrack() - 1
        self.steps[first:] = [replace(step, withdrawn=True) for step in self.steps[first:]]
        self.steps[-1] = replace(self.steps[-1], revision=revision)

    def _numbers(self) -> list[int]:
        return [number for number, step in enumerate(self.steps, 1) if not step.withdrawn]


async def own_revision(task: Task, attempt: Attempt, windows: Windows) -> tuple[int, ...]:
    """The tokens with which the student takes back its last step, if it does and still may."""
    settings = task.recipe.motab
    if attempt.revisions >= settings.self_revisions:
        return ()
    revision = await windows.spells(settings.revision_text, after=attempt.steps)
    if not revision:
        return ()
    # With its close withdrawn, the student would be answering while the teacher still reasons.
    closed_now, closed_then = (
        task.student.before_close(token_ids(steps)) is not None
        for steps in (attempt.steps, attempt.standing(before=attempt.backtrack()))
    )
    return revision if closed_now == closed_then else ()


async def is_needless(task: Task, attempt: Attempt, windows: Windows) -> bool:
    """Whether the last step, a breach, itself begins with the revision text."""
    settings = task.recipe.motab
    return settings.self_revisions > 0 and bool(
        await windows.spells(settings.revision_text, after=attempt.steps[:-1])
    )
