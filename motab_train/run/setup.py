"""What every rank needs to know of a run."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Self

from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.engines.reference import PROBE_TEXT
from motab_train.evaluation.benchmarks import Benchmark
from motab_train.methods import find_method
from motab_train.planning import Plan
from motab_train.run.fingerprint import Inputs, of_replies
from motab_train.store.digests import digest
from motab_train.store.run_dir import RunDir

if TYPE_CHECKING:
    from motab_train.chat import Bridge, ChatModel

_chats: dict[str, "ChatModel"] = {}  # a large tokenizer takes seconds to load


@dataclass(frozen=True)
class Setup:
    written: Recipe  # as the user named things
    recipe: Recipe  # with a path for each model, and for the built-in names
    plan: Plan
    run: RunDir
    uses_teacher: bool
    questions: Sequence[tuple[int, Question]]  # with their positions, less those too long
    benchmarks: Sequence[Benchmark]
    date: datetime.date
    wandb_id: str
    inputs: Inputs = field(default_factory=dict)  # the run's fingerprint
    revisions: dict[str, str] = field(default_factory=dict)  # the hub's commits
    plans: Mapping[str | None, Plan] = field(default_factory=dict)  # by entry of `teachers`
    routes: Mapping[int, str] = field(default_factory=dict)  # such entries, by question
    entry: str | None = None  # the one that `recipe.teacher` stands for
    restart: int = 0  # as in `RunInfo`
    lowers_alpha: bool = True  # whether calibration may
    turn_ends: Sequence[float] | None = None  # for `Turns`, from this round's survey
    finished: bool = False  # whether every round has been trained
    # The past rounds that lack a score, each with its student if that must answer again.
    unscored: Sequence[tuple[int, Path | None]] = ()

    def chat(self, role: str) -> "ChatModel":
        from motab_train.chat import ChatModel

        recipe = self.recipe
        settings = getattr(recipe, role)
        model = recipe.teacher_model if role == "teacher" else recipe.student.model
        format = settings.format
        if role == "teacher" and recipe.teacher.model == "self" and format == "auto":
            format = recipe.student.format
        key = repr((model, format, self.date, settings.hf_overrides))
        if key not in _chats:
            _chats[key] = ChatModel.load(
                model,
                format,
                date=self.date,
                trust_remote_code=recipe.trust_remote_code,
                config_overrides=settings.hf_overrides,
            )
        return _chats[key]

    @property
    def _entries(self) -> list[str | None]:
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

    def first_teacher(self, round: int) -> tuple[Self, int | None]:
        """What `Engines.start` takes, to begin with that round."""
        if not self.uses_teacher:
            return self, None
        return self.taught_by(self._entries[0]), round

    def _probe(self) -> list[int]:
        return self.chat("student").encode(PROBE_TEXT)[: self.plan.max_length - 1]

    def _bridge(self) -> "Bridge":
        return _bridge(self.chat("student"), self.chat("teacher"))

    def models_digest(self) -> str:
        return digest(*(of_replies(self.inputs, role) for role in ("student", self.teacher_key)))

    def scored_tokens(self) -> tuple[int, int]:
        """How many likely tokens the teacher must give: for entropies, and as soft targets."""
        recipe, method = self.recipe, find_method(self.recipe.method)
        targets = method.target_k(recipe)
        return method.top_k(recipe) or min(targets, 1), targets


@cache
def _bridge(student: "ChatModel", teacher: "ChatModel") -> "Bridge":
    from motab_train.chat import Bridge

    return Bridge(student, teacher)
