"""The recipe's schema. The reference of keys and the JSON Schema are generated from it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from motab_train.config.sections._loss import LossSettings as _LossSettings
from motab_train.config.sections.data import DataSettings
from motab_train.config.sections.formats import CustomFormat, FormatName
from motab_train.config.sections.methods import (
    DasdSettings,
    ImitkdSettings,
    MotabSettings,
    OpdSettings,
    SkdSettings,
    SynthesisSettings,
)
from motab_train.config.sections.models import (
    ModelSettings,
    StudentSettings,
    TeacherSettings,
    _FurtherTeacher,
)
from motab_train.config.sections.section import Section
from motab_train.config.sections.train import TrainSettings

__all__ = [
    "PAPER_MAX_LENGTH",
    "CustomFormat",
    "DasdSettings",
    "DataSettings",
    "EvalSettings",
    "FormatName",
    "ImitkdSettings",
    "ModelSettings",
    "MotabSettings",
    "OpdSettings",
    "Recipe",
    "Section",
    "SkdSettings",
    "StudentSettings",
    "SynthesisSettings",
    "TeacherSettings",
    "TrainSettings",
    "WandbSettings",
]

PAPER_MAX_LENGTH = 32_768
_EVAL_PROMPT = 4096  # tokens allowed for a prompt beside `eval.max_tokens`


class EvalSettings(Section):
    """Evaluation before training and after each round."""

    benchmarks: list[str] = Field(default_factory=list)
    """Benchmark names, or question files with answers."""
    validation: str | None = None
    """The benchmark on which the best round is chosen: one of `benchmarks`, or a further one."""
    skip_unavailable: bool = False
    """Warn of a benchmark that the hub does not give, or that lacks its checker, and go on."""
    samples: int | None = Field(None, ge=1)
    """Responses per question. Default: each benchmark's protocol, and 1 for a file."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions of each benchmark."""
    max_tokens: int | None = Field(None, ge=1)
    """The longest response. Default: what `max_length` leaves after the prompt."""
    temperature: float | None = Field(None, ge=0)
    """Default: `student.temperature`."""
    top_p: float | None = Field(None, gt=0, le=1)
    """Default: `student.top_p`."""
    grading_seconds: float = Field(5, gt=0)
    """The deadline for grading one response."""


class WandbSettings(Section):
    """Weights & Biases."""

    mode: Literal["online", "offline", "disabled"] = "online"
    """Without a login, `online` runs offline and says so."""
    project: str = "motab-train"
    """The W&B project."""
    entity: str | None = None
    """The W&B team or user."""
    name: str | None = None
    """The run's name. Default: the name of `output_dir`."""
    group: str | None = None
    """Runs of one group are drawn as a band. A study groups each arm's seeds."""
    tags: list[str] = Field(default_factory=list)
    """The run's tags."""


@dataclass(frozen=True)
class _Origin:
    command: tuple[str, tuple[str, ...]] | None = field(default=None, compare=False)


class Recipe(Section):
    """Everything that defines a run."""

    method: str = "motab"
    """`motab`, `sft`, `rft`, `imitkd`, `skd`, `opd`, `dasd`, or your own as `FILE.py:NAME`."""
    method_options: dict[str, Any] = Field(default_factory=dict)
    """Free-form settings for your own method."""
    rounds: int = Field(1, ge=1)
    """Passes of synthesis and training."""
    accept_changes: bool = False
    """Go on though an input has changed since the run trained on it, and record the change."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Seeds sampling, `data.sample` and the data order."""
    output_dir: str = ""
    """The run's folder. Default: `runs/` and the recipe's name."""
    max_length: int = Field(PAPER_MAX_LENGTH, ge=8)
    """Most student tokens in a sample, and in a pack."""
    dtype: Literal["auto", "bfloat16", "float32"] = "auto"
    """`auto` is bfloat16 on a GPU and float32 on CPU but for linear attention."""
    grader: str | None = None
    """Your function `(response, row) -> bool`, as `FILE.py:NAME` or `MODULE:NAME`."""
    trust_remote_code: bool = False
    """Allow a model's repository to run its own code."""

    student: StudentSettings = Field(default_factory=StudentSettings)
    teacher: TeacherSettings = Field(default_factory=TeacherSettings)
    teachers: dict[str, _FurtherTeacher] = Field(default_factory=dict)
    """Further teachers by name, each with the keys of `teacher` and a `where` for its rows."""
    data: DataSettings = Field(default_factory=DataSettings)
    synthesis: SynthesisSettings = Field(default_factory=SynthesisSettings)
    motab: MotabSettings = Field(default_factory=MotabSettings)
    imitkd: ImitkdSettings = Field(default_factory=ImitkdSettings)
    skd: SkdSettings = Field(default_factory=SkdSettings)
    opd: OpdSettings = Field(default_factory=OpdSettings)
    dasd: DasdSettings = Field(default_factory=DasdSettings)
    loss: _LossSettings = Field(default_factory=_LossSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    eval: EvalSettings = Field(default_factory=EvalSettings)
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    _origin: _Origin = PrivateAttr(default_factory=_Origin)

    @field_validator("teachers")
    @classmethod
    def _check_names(cls, teachers: dict[str, _FurtherTeacher]) -> dict[str, _FurtherTeacher]:
        for name in teachers:  # they name files and metrics, where `teacher` is "default"
            if name == "default" or not re.fullmatch(r"[\w-]+", name):
                raise ValueError(
                    f"rename '{name}': use letters, digits, _ and -, and not 'default'"
                )
        return teachers

    def _taught_by(self, name: str | None) -> Self:
        """The recipe whose one teacher is that entry of `teachers`, or with None `teacher`."""
        teacher = self.teacher
        if name is not None:
            teacher = TeacherSettings(**self.teachers[name].model_dump(exclude={"where"}))
        return self.model_copy(update={"teacher": teacher, "teachers": {}})

    @model_validator(mode="after")
    def _check_own_teacher(self) -> Self:
        own = self.teacher.model == "self" and not self.teacher.url
        if own and self.student.hf_overrides and not self.teacher.hf_overrides:
            raise ValueError(
                "with teacher.model=self, copy student.engine_args.hf_overrides to "
                "teacher.engine_args, or the teacher would be another model"
            )
        return self

    @property
    def origin(self) -> tuple[str, tuple[str, ...]] | None:
        """The name or file, and the overrides, from which it was loaded."""
        return self._origin.command

    def loaded_from(self, name_or_file: str, overrides: Sequence[str]) -> Self:
        self._origin = _Origin((name_or_file, tuple(overrides)))
        return self

    @property
    def longest_text(self) -> int:
        """The context that the student's engine needs: evaluation may write beyond `max_length`."""
        if self.eval.max_tokens is None:
            return self.max_length
        return max(self.max_length, self.eval.max_tokens + min(self.max_length, _EVAL_PROMPT))

    @property
    def teacher_model(self) -> str:
        """The teacher's hub name or folder at the start of the run."""
        return self.student.model if self.teacher.model == "self" else self.teacher.model
