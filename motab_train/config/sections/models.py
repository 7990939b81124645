"""`student` and `teacher`."""

import re
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from motab_train.config.sections.data import DataSettings
from motab_train.config.sections.engine_args import check_engine_args
from motab_train.config.sections.formats import CustomFormat, FormatName
from motab_train.config.sections.section import Section, needs_question


class ModelSettings(Section):
    model: str = ""
    """A hub name or a folder."""
    temperature: float = Field(0.6, ge=0)
    """Sampling temperature; 0 is greedy."""
    top_p: float = Field(0.95, gt=0, le=1)
    """Nucleus sampling threshold."""
    format: FormatName | CustomFormat = "auto"
    """The chat and reasoning format: a name, or a description of another."""
    kv_cache_gib: float | None = Field(None, gt=0)
    """KV cache per device. Default: sized by the same calculation as `plan`."""
    engine_args: dict[str, Any] = Field(default_factory=dict)
    """Arguments for vLLM, which win over ours. Those that would spoil the scores are refused."""

    _check_engine_args = field_validator("engine_args")(check_engine_args)

    @property
    def hf_overrides(self) -> dict[str, Any]:
        """Changes to the model's config, such as YaRN. Whatever loads the model applies them."""
        return self.engine_args.get("hf_overrides") or {}


class StudentSettings(ModelSettings):
    """The model that is trained."""

    @field_validator("engine_args")
    @classmethod
    def _check_unquantised(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        if arguments.get("quantization"):
            raise ValueError("quantization cannot be set: the engine gets the trainer's weights")
        return arguments


class TeacherSettings(ModelSettings):
    """The model that scores and corrects."""

    model: str = ""
    """A hub name, a folder, or `self` for the student's own weights."""
    tensor_parallel_size: int | None = Field(None, ge=1)
    """GPUs per teacher. Default: as many of a node's GPUs as the model's heads allow."""
    prompt: str | None = None
    """The teacher's own prompt; may use `{answer}` and `{solution}`. Default: `data.prompt`."""
    refresh: bool = False
    """With `model: self`, renew the teacher from the student each round."""
    ema: float | None = Field(None, ge=0, le=1)
    """With `model: self`, how much of itself the teacher keeps a round: 1 is frozen, 0 renewed."""
    gpus: int | None = Field(None, ge=0)
    """How many of a node's GPUs are the teacher's alone; 0 shares all. Default: `plan` chooses."""
    url: str | None = None
    """A running `motab-train serve` or stock vLLM server, in place of a local teacher."""
    served_name: str | None = None
    """The model's name on that server. Default: `teacher.model`."""
    api_key_env: str | None = None
    """The key's variable. Default: `VLLM_API_KEY`, and for a local server `OPENAI_API_KEY`."""
    max_concurrency: int = Field(32, ge=1)
    """HTTP requests open at once to that server, per rank. One to `serve` carries many calls."""
    retry_seconds: float = Field(600, ge=0)
    """How long to wait for a server that is not answering, at the start too."""

    _check_prompt = field_validator("prompt")(needs_question)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[^@?\s]+", url):
            raise ValueError("must look like http://host:8000, with any key in the environment")
        return url

    @model_validator(mode="after")
    def _check_refresh(self) -> Self:
        if self.refresh and (self.model != "self" or self.url):
            raise ValueError("teacher.refresh needs teacher.model=self and no teacher.url")
        if self.ema is not None and (self.model != "self" or self.url):
            raise ValueError("teacher.ema needs teacher.model=self and no teacher.url")
        if self.ema is not None and self.refresh:
            raise ValueError("teacher.ema takes the place of teacher.refresh; set that to false")
        if self.gpus and self.url:
            raise ValueError("teacher.gpus is for a teacher on this machine; remove it or the url")
        return self


class _FurtherTeacher(TeacherSettings):
    """A teacher for some of the questions."""

    where: dict[str, str | list[str]] = Field(min_length=1)
    """It teaches the rows whose columns have these values; a list means any of its values."""

    @field_validator("where", mode="before")
    @classmethod
    def _join_paths(cls, where: Any) -> Any:
        return DataSettings._join_paths(where)

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if not self.model:
            raise ValueError("needs a `model`")
        if self.ema is not None:
            raise ValueError("only `teacher` can have `ema`")
        return self
