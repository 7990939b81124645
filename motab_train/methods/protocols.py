"""What a method works with. Token ids are in the student's vocabulary unless named otherwise."""

import random
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from motab_train.config.settings import Recipe
from motab_train.data import Question


@dataclass(frozen=True, slots=True)
class Step:
    ids: tuple[int, ...]
    text: str
    author: Literal["student", "teacher"] = "student"
    teacher_ids: tuple[int, ...] | None = None  # the step as the teacher wrote or read it


@dataclass(frozen=True, slots=True, kw_only=True)
class ScoredStep(Step):
    value: float
    entropy: float
    boundary: float | None = None
    withdrawn: bool = False  # by the student's own revision
    revision: tuple[int, ...] = ()  # the student's own revision text, right after this step
    # The teacher's distributions for these tokens. Only synthesis reads them.
    targets: object = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Passage:
    """Some steps. With `over`, nothing follows: the turn has ended, or the sample is full."""

    steps: Sequence[Step]
    over: bool = False
    end: int | None = None  # the end-of-turn token, if the turn has ended

    @property
    def ids(self) -> list[int]:
        return token_ids(self.steps)

    @property
    def text(self) -> str:
        return "".join(step.text for step in self.steps)


@dataclass(frozen=True)
class ScoredPassage(Passage):
    steps: Sequence[ScoredStep]


def token_ids(steps: Sequence[Step]) -> list[int]:
    """The steps' tokens, each step followed by any revision text that the student wrote."""
    ids: list[int] = []
    for step in steps:
        ids += step.ids
        if isinstance(step, ScoredStep):
            ids += step.revision
    return ids


@dataclass(frozen=True)
class Sample:
    """A method's result: the prompt, `steps`, `tail` and `end`, cut to `max_length`."""

    steps: Sequence[Step]
    end: int | None
    tail: Sequence[int] = ()
    kept: int | None = None  # the steps after this many are recorded but left out
    untrained: Collection[int] = ()  # indices, from 0, of steps that are left out of the loss
    filtered: str | None = None  # a reason not to train on the sample at all
    breach: int | None = None  # l, counted from 1
    backtrack: int | None = None  # l*, counted from 1
    correction: str | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    kept_tokens: int | None = None  # the steps' tokens after this many are left out too
    breach_cause: Literal["value", "answer"] = "value"
    after_breach: str | None = None  # the rest of an answer that was graded wrong
    # With a twin: how many steps it keeps, and how many of the tail's first tokens it leaves out.
    twin: tuple[int, int] | None = None

    @property
    def ids(self) -> list[int]:
        """The response, without its end of turn."""
        kept_ids = token_ids(self.steps[: self.kept])
        return [*kept_ids[: self.kept_tokens], *self.tail]


class Windows(Protocol):
    """One answer, in growing runs of whole steps. It is written only as far as it is read."""

    def __aiter__(self) -> AsyncIterator[Passage]: ...

    async def __anext__(self) -> Passage: ...

    async def spells(self, text: str, after: Sequence[Step]) -> tuple[int, ...]:
        """The tokens with which the answer goes on with `text`, or none if it does not."""
        ...

    def resume(self, after: Sequence[Step]) -> None:
        """The next window begins there."""
        ...


class Student(Protocol):
    """The student, with one question's prompt."""

    def windows(self) -> Windows: ...

    async def write(
        self, after: Sequence[Step] = (), *, one_step: bool = False, max_tokens: int | None = None
    ) -> Passage:
        """Continues `after`. An answer that reaches `max_tokens` is cut short."""
        ...

    async def score(self, passage: Passage, after: Sequence[Step] = ()) -> ScoredPassage: ...

    def encode(self, text: str) -> list[int]: ...

    def split(self, ids: Sequence[int]) -> Passage:
        """A whole response as steps, cut to `max_length`."""
        ...

    def before_close(self, ids: Sequence[int]) -> int | None:
        """How many tokens precede the close of the reasoning; None if it has not closed."""
        ...


class Teacher(Protocol):
    """The teacher, with its own prompt for the same question."""

    async def write(
        self,
        after: Sequence[Step] = (),
        *,
        one_step: bool = False,
        temperature: float | None = None,
        follows: Sequence[int] | None = None,
    ) -> Passage:
        """Continues `after`. `follows` is what precedes the result in the sample, if not that."""
        ...

    async def score(
        self, passage: Passage, after: Sequence[Step] = (), *, top_k: int | None = None
    ) -> ScoredPassage:
        """V and H for each step. The passage is cut where the teacher's context ends.

        H is over the `top_k` likeliest tokens, by default `motab.top_k`.
        """
        ...


@dataclass(frozen=True)
class Task:
    """One trajectory to write."""

    question: Question
    recipe: Recipe
    round: int
    student: Student
    teacher: Teacher
    random: random.Random
    is_correct: Callable[[Sample], Awaitable[bool]]
    gradable: bool = True  # false without an answer or a grader, when `is_correct` raises
    end_of_turn: int | None = None  # the student's token, for a `Sample.end` of your own
    options: Mapping[str, Any] = field(default_factory=dict)  # `method_options`, with defaults
    method_round: int = 1  # `round`, counted from the stage in which this method took over


async def _teacher_finishes(task: Task, context: Sequence[Step], follows: list[int]) -> Passage:
    return await task.teacher.write(after=context, follows=follows)


async def _unchanged(task: Task, sample: Sample) -> Sample:
    return sample


@dataclass(frozen=True)
class Decisions:
    """MOTAB's four decisions. The defaults are the paper's, and a variant replaces any of them.

    Each is given only the steps that no revision withdrew.
    """

    # The value under which the last step is unsafe. None is gamma0 * exp(-alpha * entropy).
    boundary: Callable[[Sequence[ScoredStep], Recipe], float] | None = None
    # The step, from 1, at which to correct, the last being the breach. None is the largest fall.
    backtrack: Callable[[Sequence[ScoredStep], Recipe], int] | None = None
    # What continues `context`. In the sample it comes after the ids `follows`.
    correction: Callable[[Task, Sequence[Step], list[int]], Awaitable[Passage]] = _teacher_finishes
    # What is trained on, given the paper's sample, with a breach or without.
    sample: Callable[[Task, Sample], Awaitable[Sample]] = _unchanged


PAPER = Decisions()


@dataclass(frozen=True)
class Workload:
    """How a method uses the models, from which a run places them.

    The defaults are cautious, for a method of which nothing is known.
    """

    teacher_share: float = 0.5  # of the tokens, that the teacher writes
    few_turns: bool = False  # whether the models alternate a few times, and not at each step
    student_scores: bool = True  # whether it calls `student.score`
    candidates: int = 1  # answers written for each sample
    max_tokens: int | None = None  # a cap on an answer, below `max_length`


@dataclass(frozen=True)
class Method:
    """How to write a trajectory, and all that the rest of the trainer may know about that.

    A field that is a function of the recipe may also be given as a plain value.
    """

    write: Callable[[Task], Awaitable[Sample]]
    needs_teacher: bool = True
    needs_answers: Callable[[Recipe], bool] = lambda _: False
    needs_same_tokens: bool = False
    # Questions to synthesise before the student next learns. None is the whole round.
    batch_questions: Callable[[Recipe], int | None] = lambda _: None
    # The most tokens per position that it asks of the teacher.
    top_k: Callable[[Recipe], int] = lambda recipe: recipe.motab.top_k
    # The keys, or whole sections, that it reads among the methods' own. None is any of them.
    reads: Collection[str] | None = None
    # The `method_options` that it reads, with their defaults. None is any of them.
    options: Mapping[str, object] | None = None
    # What its samples are trained with, unless the recipe sets `loss.kind`.
    loss: Callable[[Recipe], str] = lambda _: "cross_entropy"
    fewest_rounds: int = 1  # that the whole method takes
    # Warnings about a recipe, to print at the start.
    warnings: Callable[[Recipe], Sequence[str]] = lambda _: ()
    decisions: Decisions | None = None  # of MOTAB or a variant
    workload: Callable[[Recipe], Workload] = lambda _: Workload()
    # Whether the seed bears on its samples when the teachers are greedy.
    is_random: Callable[[Recipe], bool] = lambda _: True

    def __post_init__(self) -> None:
        for name in ("needs_answers", "batch_questions", "top_k", "loss", "warnings", "workload"):
            value = getattr(self, name)
            if not callable(value):
                object.__setattr__(self, name, lambda _, value=value: value)

    @property
    def monitors(self) -> bool:
        """Whether it holds steps to a boundary, which can then be calibrated and reported."""
        return self.decisions is not None

    def loss_of(self, recipe: Recipe) -> str:
        return recipe.loss.kind or self.own_loss(recipe)

    def own_loss(self, recipe: Recipe) -> str:
        """Whatever `loss.kind` is."""
        hard = recipe.loss.model_copy(update={"kind": "cross_entropy"})
        return self.loss(recipe.model_copy(update={"loss": hard}))

    def sets_target_k(self, recipe: Recipe) -> bool:
        """Whether its `top_k` takes the place of `loss.top_k`, as in the paper's OPD baseline."""
        is_soft = self.own_loss(recipe) != "cross_entropy"
        return is_soft and self.loss_of(recipe) == "renormalised_reverse_kl"

    def target_k(self, recipe: Recipe) -> int:
        """How many of the teacher's likeliest tokens a soft target has; 0 without soft targets."""
        if self.loss_of(recipe) == "cross_entropy":
            return 0
        return self.top_k(recipe) if self.sets_target_k(recipe) else recipe.loss.top_k
