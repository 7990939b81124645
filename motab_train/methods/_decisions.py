"""MOTAB's four decisions, as the paper makes them. A variant replaces any of them."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from motab_train.config.settings import Recipe
from motab_train.methods.protocols import Passage, Sample, ScoredStep, Step, Task


async def _teacher_finishes(task: Task, context: Sequence[Step], follows: list[int]) -> Passage:
    return await task.teacher.write(after=context, follows=follows)


async def _as_it_is(task: Task, sample: Sample) -> Sample:
    return sample


@dataclass(frozen=True)
class Decisions:
    """The steps that each is given are those that no revision withdrew."""

    # The value under which the last step is unsafe. None is gamma0 * exp(-alpha * entropy).
    boundary: Callable[[Sequence[ScoredStep], Recipe], float] | None = None
    # The step, from 1, at which to correct, the last being the breach. None is the largest fall.
    backtrack: Callable[[Sequence[ScoredStep], Recipe], int] | None = None
    # What continues `context`. In the sample it comes after the ids `follows`.
    correction: Callable[[Task, Sequence[Step], list[int]], Awaitable[Passage]] = _teacher_finishes
    # What is trained on, given the paper's sample, with a breach or without.
    sample: Callable[[Task, Sample], Awaitable[Sample]] = _as_it_is


PAPER = Decisions()
