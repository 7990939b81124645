"""The student's scored steps so far: which are safe, where to go back to, and its own revisions."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from motab_train.config.settings import Recipe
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


class Monitored:
    """Steps are numbered from 1 as they are recorded, so withdrawn ones count.

    A step *stands* unless the student has withdrawn it by a revision of its own.
    """

    def __init__(
        self, recipe: Recipe, decisions: Decisions, steps: Sequence[ScoredStep] = ()
    ) -> None:
        self.recipe = recipe
        self.settings = recipe.motab
        self.decisions = decisions
        self.steps = list(steps)

    @property
    def revisions(self) -> int:
        return sum(bool(step.revision) for step in self.steps)

    @property
    def untrained(self) -> list[int]:
        """The indices of the steps that the student revised, unless the loss takes all."""
        if self.settings.train_on == "all":
            return []
        return [index for index, step in enumerate(self.steps) if step.revision]

    def standing(self, before: int | None = None) -> list[ScoredStep]:
        """What the teacher reads."""
        steps = self.steps if before is None else self.steps[: before - 1]
        return [step for step in steps if not step.withdrawn]

    def add(self, step: ScoredStep) -> bool:
        """Returns whether the step is safe."""
        if self.decisions.boundary:
            gamma = float(self.decisions.boundary([*self.standing(), step], self.recipe))
        else:
            gamma = boundary(step.entropy, self.settings.gamma0_so_far, self.settings.alpha)
        self.steps.append(replace(step, boundary=gamma))
        return step.value >= gamma

    def add_until_unsafe(self, steps: Iterable[ScoredStep]) -> bool:
        """Adds steps up to and including the first unsafe one. Returns whether all were safe."""
        return all(self.add(step) for step in steps)

    def backtrack(self) -> int:
        """l*, if the last step is a breach."""
        standing = self.standing()
        if self.decisions.backtrack:
            chosen = self.decisions.backtrack(standing, self.recipe)
            if not 1 <= chosen <= len(standing):
                raise UserError(f"method: its backtrack gave step {chosen} of {len(standing)}.")
        elif self.settings.backtrack:
            chosen = backtrack_point([step.value for step in standing])
        else:
            return len(self.steps)
        return self._standing_numbers()[chosen - 1]

    def weakest(self) -> int:
        """The standing step with the smallest V / gamma, the earliest on a tie; 0 if none."""

        def margin(number: int) -> float:
            step = self.steps[number - 1]
            if self.decisions.boundary:
                return step.value / step.boundary if step.boundary else math.inf
            return threshold(step.value, step.entropy, self.settings.alpha)

        return min(self._standing_numbers(), key=margin, default=0)

    def withdraw(self, revision: tuple[int, ...]) -> None:
        """The student has answered the last step with `revision`, which takes back l* to l."""
        first = self.backtrack() - 1
        self.steps[first:] = [replace(step, withdrawn=True) for step in self.steps[first:]]
        self.steps[-1] = replace(self.steps[-1], revision=revision)

    def text_after(self, number: int) -> str:
        """What the student wrote after that step."""
        text = ""
        for step in self.steps[number:]:
            text += step.text
            if step.revision:
                text += self.settings.revision_text
        return text

    def _standing_numbers(self) -> list[int]:
        return [number for number, step in enumerate(self.steps, 1) if not step.withdrawn]


async def own_revision(task: Task, monitored: Monitored, windows: Windows) -> tuple[int, ...]:
    """The tokens with which the student takes back its last step, if it does and still may."""
    settings = task.recipe.motab
    if monitored.revisions >= settings.self_revisions:
        return ()
    revision = await windows.spells(settings.revision_text, after=monitored.steps)
    if not revision:
        return ()
    # With its close withdrawn, the student would be answering while the teacher still reasons.
    remaining = monitored.standing(before=monitored.backtrack())
    is_closed = task.student.before_close(token_ids(monitored.steps)) is not None
    stays_closed = task.student.before_close(token_ids(remaining)) is not None
    return revision if is_closed == stays_closed else ()


async def is_needless_revision(task: Task, monitored: Monitored, windows: Windows) -> bool:
    """Whether the last step, a breach, itself begins with the revision text."""
    settings = task.recipe.motab
    if not settings.self_revisions:
        return False
    return bool(await windows.spells(settings.revision_text, after=monitored.steps[:-1]))
