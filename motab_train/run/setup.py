"""What preflight finds out about a run. Rank 0 sends it to the other ranks."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.engines.reference import PROBE_TEXT
from motab_train.evaluation.scoring import Benchmark
from motab_train.methods import Method
from motab_train.planning import Plan
from motab_train.store.digests import digest
from motab_train.store.fingerprint import Fingerprint, of_replies
from motab_train.store.run_dir import RunDir, RunInfo
from motab_train.store.trajectory import Trajectory

if TYPE_CHECKING:
    from motab_train.chat import Bridge, ChatModel

Role = Literal["student", "teacher"]
Numbered = Sequence[tuple[int, Question]]  # each with its position among all that were read

_OF_A_STAGE = (
    "first_round", "written", "recipe", "plan", "uses_teacher", "questions", "scored_tokens",
    "fingerprint", "plans", "routes",
)  # fmt: skip
_chats: dict[str, "ChatModel"] = {}  # a large tokenizer takes seconds to load


class Verb(Enum):
    """The verbs that need an engine."""

    TRAIN = "train"
    SYNTHESIZE = "synthesize"
    EVAL = "eval"
    CALIBRATE = "calibrate"
    ANALYZE = "analyze"

    @property
    def owns_run(self) -> bool:
        """Whether it writes the rounds, and so must match the recipe that began them."""
        return self in (Verb.TRAIN, Verb.SYNTHESIZE)


@dataclass(frozen=True, kw_only=True)
class Setup:
    verb: Verb
    whole: Recipe  # as the user wrote it, with all its stages
    folder: RunDir
    record: RunInfo  # `run.json` as this start finds it
    benchmarks: Sequence[Benchmark] = ()
    grading: Fingerprint = field(default_factory=dict)  # of their grader, which is the whole run's
    stages: Sequence["Setup"] = ()  # this one too; see `at`

    # One stage's. Its last round is its recipe's `rounds`.
    first_round: int = 1
    written: Recipe  # as the user named things
    recipe: Recipe  # with a path for each model, and for the built-in names
    plan: Plan
    uses_teacher: bool
    questions: Numbered  # less those that are too long, or are in a benchmark
    # How many likely tokens a teacher must give: for entropies, and as soft targets.
    scored_tokens: tuple[int, int]
    fingerprint: Fingerprint = field(default_factory=dict)

    # With several teachers. An entry is a name in `teachers`, or None for `teacher`.
    plans: Mapping[str | None, Plan] = field(default_factory=dict)
    routes: Mapping[int, str] = field(default_factory=dict)  # each question's entry
    entry: str | None = None  # the one that `recipe.teacher` stands for

    # What is left to do.
    finished: bool = False  # whether no round is left to train
    # The past rounds that lack a score, each with its student if that must answer again.
    unscored: Sequence[tuple[int, Path | None]] = ()

    turn_ends: Sequence[float] | None = None  # for `Turns`, from this round's survey

    def at(self, round: int) -> Self:
        """The run in the stage that has this round."""
        stage = next((stage for stage in self.stages if round <= stage.recipe.rounds), self)
        return replace(self, **{name: getattr(stage, name) for name in _OF_A_STAGE})

    def each_stage(self) -> list[Self]:
        return [self.at(stage.first_round) for stage in self.stages] or [self]

    @property
    def rounds(self) -> range:
        """The stage's."""
        return range(self.first_round, self.recipe.rounds + 1)

    def method_round(self, round: int) -> int:
        """`round`, counted from the stage in which this stage's method took over."""
        earlier = [stage for stage in self.stages if stage.first_round < self.first_round]
        others = [stage for stage in earlier if stage.recipe.method != self.recipe.method]
        return round - (others[-1].recipe.rounds if others else 0)

    @property
    def entries(self) -> list[str | None]:
        """The teachers that have a question."""
        return list(dict.fromkeys(self.routes.get(number) for number, _ in self.questions))

    @property
    def teacher_key(self) -> str:
        return f"teachers.{self.entry}" if self.entry else "teacher"

    def taught_by(self, entry: str | None) -> Self:
        """The part of the run that one teacher teaches."""
        if not self.recipe.teachers:
            return self
        return replace(
            self,
            written=self.written.taught_by(entry),
            recipe=self.recipe.taught_by(entry),
            plan=self.plans.get(entry, self.plan),
            questions=[(n, q) for n, q in self.questions if self.routes.get(n) == entry],
            entry=entry,
        )

    def by_teacher(self) -> list[Self]:
        """Each teacher's part. None without a teacher."""
        return [self.taught_by(entry) for entry in self.entries] if self.uses_teacher else []

    def first_part(self) -> Self:
        """The part whose teacher is loaded at the start."""
        return self.taught_by(self.entries[0]) if self.uses_teacher else self

    def chat(self, role: Role) -> "ChatModel":
        from motab_train.chat import ChatModel

        recipe = self.recipe
        settings = recipe.student if role == "student" else recipe.teacher
        model = recipe.student.model if role == "student" else recipe.teacher_model
        format = settings.format
        if role == "teacher" and recipe.teacher.model == "self" and format == "auto":
            format = recipe.student.format
        key = repr((model, format, self.record.date, settings.hf_overrides))
        if key not in _chats:
            _chats[key] = ChatModel.load(
                model,
                format,
                date=datetime.date.fromisoformat(self.record.date),
                trust_remote_code=recipe.trust_remote_code,
                config_overrides=settings.hf_overrides,
            )
        return _chats[key]

    def bridge(self) -> "Bridge":
        return _bridge(self.chat("student"), self.chat("teacher"))

    def probe(self) -> list[int]:
        """A short text in the student's tokens, for the checks at start-up."""
        return self.chat("student").encode(PROBE_TEXT)[: self.plan.max_length - 1]

    def models_digest(self) -> str:
        """Of all that decides the two models' replies."""
        roles = "student", self.teacher_key
        return digest(*(of_replies(self.fingerprint, role) for role in roles))


@dataclass(frozen=True)
class Examined:
    """A stage's setup, and what only rank 0 needs of it."""

    setup: Setup
    method: Method
    questions: Sequence[Question]  # every one that was read
    mix: Sequence[Trajectory]


@cache
def _bridge(student: "ChatModel", teacher: "ChatModel") -> "Bridge":
    from motab_train.chat import Bridge

    return Bridge(student, teacher)
