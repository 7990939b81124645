"""The recipe's schema. The reference of keys and the JSON Schema are generated from it.

A run's recipe.yaml lists the fields in the order that they have here.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, field_validator, model_validator

from motab_train.config.engine_args import check_engine_args
from motab_train.errors import nearest

PAPER_MAX_LENGTH = 32_768
PAPER_GAMMA0 = 0.3
PAPER_BATCH_SIZE = 32
_PAPER_LEARNING_RATE = 5e-5
_PAPER_HIDDEN_SIZE = 2560
_LORA_RATE_FACTOR = 4
_EVAL_PROMPT = 4096  # tokens allowed for a prompt beside `eval.max_tokens`
_LOSS_KINDS = ("cross_entropy", "forward_kl", "reverse_kl", "jsd", "renormalised_reverse_kl")

ATTEMPT_FIELDS = ("attempt", "feedback", "right_attempt")

FormatName = Literal["auto", "plain", "qwen3", "qwen3_instruct", "qwen2.5", "llama3", "gpt_oss"]
FreeForm = dict[str, Any]
"""Keys and values of the user's choice, which are passed on."""


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _needs_question(prompt: str | None) -> str | None:
    if prompt is not None and "{question}" not in prompt:
        raise ValueError("must contain {question}, where the question goes")
    return prompt


def _join_paths(where: object) -> object:
    """An override such as `data.where.meta.level=5` arrives nested."""
    return _dotted(where) if isinstance(where, dict) else where


def _dotted(nested: dict[str, object]) -> dict[str, object]:
    joined: dict[str, object] = {}
    for key, value in nested.items():
        if isinstance(value, dict):
            joined |= {f"{key}.{path}": inner for path, inner in _dotted(value).items()}
        else:
            joined[key] = value
    return joined


class CustomFormat(_Section):
    """How a model marks its reasoning and ends its turn, where its template does not show it."""

    reasoning_open: str = ""
    """Text that opens the reasoning; added to the prompt unless the template already ends in it."""
    reasoning_close: str = ""
    """Text between the reasoning and the final answer."""
    end_of_turn: str | None = None
    """The token that ends a turn. Default: the template's, or else the tokenizer's EOS."""
    template_kwargs: FreeForm = Field(default_factory=dict)
    """Extra variables for the chat template."""


class DataSettings(_Section):
    """The questions."""

    path: str = ""
    """A file, a folder, a glob or a hub name."""
    split: str | None = None
    """A data set's split, or a workbook's sheet. Default: `train`, or the only one."""
    subset: str | None = None
    """The configuration of a hub data set."""
    question_column: str | None = None
    """A column, or a dotted path into one. Default: the first of the usual names."""
    answer_column: str | None = None
    """A column or a path. Default: the first of the usual names, then `solution`."""
    options_column: str | None = None
    """The options of a multiple-choice question. Default: the usual names, or lettered columns."""
    answer_form: Literal["auto", "from_0", "from_1", "text"] = "auto"
    """What a whole number means beside options: a position counted from 0 or 1, or the text."""
    ignore_columns: list[str] = Field(default_factory=list)
    """Columns that are no part of the question or the answer, whatever their names."""
    encoding: str | None = None
    """The encoding of a text file that is neither UTF-8 nor UTF-16, such as `cp1252`."""
    where: dict[str, str] = Field(default_factory=dict)
    """Keep only the rows whose columns have these values."""
    distinct: bool = False
    """Keep only the first row of each question, with its earlier turns."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions."""
    sample: int | None = Field(None, ge=1)
    """Use N questions drawn with `seed` (after `limit`)."""
    prompt: str = "{question}"
    """The user message. `{question}` and `{row.COLUMN}` are replaced; other braces are literal."""
    system: str | None = None
    """A system message for both models. Default: the row's own, or else the template's."""
    overlap: Literal["drop", "keep"] = "drop"
    """Whether a question that is in a benchmark or the validation set is trained on."""

    _check_prompt = field_validator("prompt")(_needs_question)
    _check_where = field_validator("where", mode="before")(_join_paths)


class ModelSettings(_Section):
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
    engine_args: FreeForm = Field(default_factory=dict)
    """Arguments for vLLM, which win over ours. Those that would spoil the scores are refused."""

    _check_engine_args = field_validator("engine_args")(check_engine_args)

    @property
    def hf_overrides(self) -> FreeForm:
        """Changes to the model's config, such as YaRN. Whatever loads the model applies them."""
        return self.engine_args.get("hf_overrides") or {}


class StudentSettings(ModelSettings):
    """The model that is trained."""

    @field_validator("engine_args")
    @classmethod
    def _check_unquantised(cls, arguments: FreeForm) -> FreeForm:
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
    """The teacher's own prompt. It may use `{answer}`, `{solution}`, `{attempt}`, `{feedback}`
    and `{right_attempt}`. Default: `data.prompt`."""
    refresh: bool = False
    """With `model: self`, renew the teacher from the student each round."""
    ema: float | None = Field(None, ge=0, le=1)
    """With `model: self`, how much of itself the teacher keeps a round: 1 is frozen, 0 renewed."""
    gpus: int | None = Field(None, ge=0)
    """How many of a node's GPUs are the teacher's alone; 0 shares all. Default: `plan` chooses."""
    url: str | None = None
    """A running `motab-train serve` or plain vLLM server, in place of a local teacher."""
    served_name: str | None = None
    """The model's name on that server. Default: `teacher.model`."""
    api_key_env: str | None = None
    """The key's variable. Default: `VLLM_API_KEY`, and for a local server `OPENAI_API_KEY`."""
    max_concurrency: int = Field(32, ge=1)
    """HTTP requests open at once to that server, per rank. One to `serve` carries many calls."""
    retry_seconds: float = Field(600, ge=0)
    """How long to wait for a server that is not answering, at the start too."""

    _check_prompt = field_validator("prompt")(_needs_question)

    def shows(self, *fields: str) -> bool:
        """Whether its prompt has any of these."""
        return any(f"{{{name}}}" in (self.prompt or "") for name in fields)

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


class FurtherTeacher(TeacherSettings):
    """A teacher for some of the questions."""

    where: dict[str, str | list[str]] = Field(min_length=1)
    """It teaches the rows whose columns have these values; a list means any of its values."""

    _check_where = field_validator("where", mode="before")(_join_paths)

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if not self.model:
            raise ValueError("needs a `model`")
        if self.ema is not None:
            raise ValueError("only `teacher` can have `ema`")
        return self


class SynthesisSettings(_Section):
    """How trajectories are written."""

    samples_per_question: int = Field(5, ge=1)
    """Trajectories per question and round."""
    questions_per_round: int | None = Field(None, ge=1)
    """Each round takes the next N questions, and starts again at the end. Default: all."""
    pass_rate: list[float] | None = None
    """`[low, high]`: teach only the questions whose share of right attempts is in this range."""
    reuse: str | None = None
    """Another run, whose samples each round takes in place of writing its own."""
    step_delimiter: str = Field(".\n\n", min_length=1)
    """The text that ends a step."""
    max_step_tokens: int = Field(8192, ge=1)
    """A step also ends at this many tokens."""
    first_window: int = Field(64, ge=1)
    """Tokens that the student writes before the teacher first scores them."""
    window_growth: float = Field(0.25, ge=0)
    """Later windows are this share of the tokens so far, and at least `first_window`."""
    max_in_flight: int = Field(256, ge=1)
    """Most trajectories begun and unfinished per rank. The KV caches decide how many run."""
    sleep_between_turns: bool | None = None
    """An engine gives its memory up for the other's turn. Default: `plan` chooses."""
    prefill_chunk: int = Field(2048, ge=16)
    """Tokens per engine step."""

    @field_validator("pass_rate")
    @classmethod
    def _check_range(cls, ends: list[float] | None) -> list[float] | None:
        if ends is not None and not (len(ends) == 2 and 0 <= ends[0] <= ends[1] <= 1):
            raise ValueError("must be [low, high], from 0 to 1, such as [0, 0.8]")
        return ends


class MotabSettings(_Section):
    """The method."""

    gamma0: float | None = Field(None, ge=0, le=1)
    """The boundary at zero entropy. Default: calibrated each round. The paper's is 0.3."""
    alpha: float = Field(1.0, ge=0)
    """How fast entropy lowers the boundary; 0 makes it fixed."""
    top_k: int = Field(20, ge=1, le=128)
    """Entropy is taken over this many of the teacher's likeliest tokens."""
    revision_text: str = "However,\n\n"
    """Joins the student's mistake to the correction."""
    backtrack: bool = True
    """False corrects from the breach itself."""
    stitch: bool | Literal["both"] = True
    """False leaves the mistake and the revision text out of the sample; `both` trains on each."""
    train_on: Literal["safe", "all"] = "safe"
    """`safe` leaves the breaching step out of the loss."""
    target_backtrack_rate: float | None = Field(None, gt=0, lt=1)
    """Calibrate `gamma0`, and lower `alpha` if need be, to this. Default: the share wrong."""
    min_backtrack_rate: float = Field(0, ge=0, lt=1)
    """Stop early in a round whose rate of breaches by value is below this."""
    calibration_samples: int = Field(256, ge=1)
    """The most trajectories that a calibration writes."""
    self_revisions: int = Field(4, ge=0)
    """How often in a trajectory the student's own revision may answer a breach."""
    breach_on_wrong: bool = False
    """A wrong answer that the teacher passed breaches at its weakest step."""
    drop_wrong: bool | None = None
    """Train only on samples whose final answer is right, with any method. Default: only under
    the default calibration, in a round whose samples are mostly wrong."""

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.target_backtrack_rate and self.min_backtrack_rate > self.target_backtrack_rate:
            raise ValueError("min_backtrack_rate exceeds target_backtrack_rate; lower it")
        return self

    @property
    def calibrates(self) -> bool:
        return self.gamma0 is None or self.target_backtrack_rate is not None

    @property
    def gamma0_so_far(self) -> float:
        """The paper's stands in until a calibration has chosen one."""
        return PAPER_GAMMA0 if self.gamma0 is None else self.gamma0


class ImitkdSettings(_Section):
    """`method: imitkd`."""

    teacher_probability: float = Field(0.5, ge=0, le=1)
    """The chance that the teacher writes a step."""


class SkdSettings(_Section):
    """`method: skd`."""

    beta: float = Field(0.8, ge=0)
    """A student's step is kept when the teacher's mean probability exceeds beta times its own."""


class OpdSettings(_Section):
    """`method: opd`."""

    top_k: int = Field(32, ge=2, le=128)
    """Under `opd`, `renormalised_reverse_kl` is over this many tokens, not `loss.top_k`."""
    rollout_questions: int = Field(32, ge=1)
    """Questions per batch of rollouts. The student trains on each batch before the next."""
    max_rollout_tokens: int | None = Field(None, ge=1)
    """Cut each rollout at this many tokens. Default: what `max_length` leaves."""


class DasdSettings(_Section):
    """`method: dasd`."""

    low_temperature: float = Field(0.6, ge=0)
    """The teacher's temperature in the first stage."""
    high_temperature: float = Field(1.0, ge=0)
    """The teacher's temperature in the second stage."""
    candidates: int = Field(4, ge=1)
    """Teacher trajectories written for each one that is kept."""
    gap: float = Field(0.2, ge=0, le=1)
    """A step counts as divergent when the teacher's value exceeds the student's by this much."""


class LossSettings(_Section):
    """What a trained token is compared with: itself, or the teacher's distribution."""

    kind: str | None = None
    """`cross_entropy`, `forward_kl`, `reverse_kl`, `jsd`, `renormalised_reverse_kl`, or your own
    as `FILE.py:NAME`. Default: `reverse_kl` for `opd`, and otherwise `cross_entropy`."""
    top_k: int = Field(20, ge=1, le=128)
    """A divergence is over this many of the teacher's likeliest tokens, and one for the rest."""
    beta: float = Field(0.5, gt=0, lt=1)
    """The teacher's share of the mixture in `jsd`."""
    cross_entropy_weight: float = Field(0, ge=0, le=1)
    """The share of each token's term that is cross-entropy."""

    @field_validator("kind")
    @classmethod
    def _check_kind(cls, kind: str | None) -> str | None:
        if kind is None:
            return None
        is_users = ":" in kind or "." in kind
        if kind not in _LOSS_KINDS and not is_users:
            hint = nearest(kind, _LOSS_KINDS)
            raise ValueError(f"must be one of {', '.join(_LOSS_KINDS)}, or FILE.py:NAME. {hint}")
        return kind


class LoraSettings(_Section):
    """An adapter on every linear layer but the output layer."""

    rank: int = Field(16, ge=1)
    """The adapter's rank."""
    alpha: float = Field(32, gt=0)
    """The update is scaled by `alpha / rank`."""


class MixSettings(_Section):
    """Ready-made conversations to train on beside each round's samples."""

    path: str | None = None
    """Conversations that end with the assistant's reply, in any layout that `data.path` reads."""
    share: float = Field(0.25, gt=0)
    """A round adds this many of them for each sample of its own."""


class TrainSettings(_Section):
    """The optimiser and the schedule."""

    epochs: int = Field(6, ge=1)
    """Passes over each round's samples."""
    tokens_per_round: int | None = Field(None, ge=1)
    """Instead of `epochs`, repeat or cut each round's samples to this many trained tokens."""
    replay: int = Field(0, ge=0)
    """Also train on the samples of this many earlier rounds."""
    global_batch_size: int | None = Field(None, ge=1)
    """Packs per optimiser step, on any number of ranks. Default: the paper's 32 full packs, or a
    twentieth of an epoch if that is less; under `opd`, a whole batch of rollouts."""
    micro_batch_size: int = Field(1, ge=1)
    """Packs per forward pass and rank. It changes speed and memory, not the result."""
    sequence_parallel: int = Field(1, ge=1)
    """Ranks that share each pack, which divides a rank's activations. The result is the same."""
    learning_rate: float | None = Field(None, gt=0)
    """The peak. Default: 5e-5 times the root of 2,560 / hidden size; four times that for LoRA."""
    min_learning_rate: float = Field(1e-6, ge=0)
    """Where the cosine decay ends."""
    warmup_ratio: float = Field(0.05, ge=0, lt=1)
    """The share of a stage spent warming up."""
    weight_decay: float = Field(0.1, ge=0)
    """AdamW's decay, on matrices only."""
    adam_beta1: float = Field(0.9, ge=0, lt=1)
    """AdamW's first beta."""
    adam_beta2: float = Field(0.95, ge=0, lt=1)
    """AdamW's second beta."""
    adam_epsilon: float = Field(1e-8, gt=0)
    """AdamW's epsilon."""
    max_grad_norm: float = Field(1.0, ge=0)
    """Gradients are clipped to this norm; 0 turns clipping off."""
    gradient_checkpointing: bool = True
    """Recompute activations in the backward pass."""
    attention: Literal["auto", "flash_attention_2", "sdpa"] = "auto"
    """`auto` is FlashAttention-2 on a GPU in bfloat16, and SDPA on CPU."""
    liger: bool | None = None
    """Use Liger's kernels. Default: on a GPU."""
    offload: Literal["auto", "none", "park", "optimizer"] = "auto"
    """When the optimiser's state is in host memory: never, during synthesis, or always."""
    lora: LoraSettings | None = None
    """Train a low-rank adapter instead of every weight."""
    save_steps: int = Field(20, ge=1)
    """Optimiser steps between checkpoints. Each round, and each `opd` batch, ends with one."""
    keep_checkpoints: int = Field(1, ge=1)
    """How many checkpoints stay on disk."""
    mix: MixSettings = Field(default_factory=MixSettings)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.learning_rate and self.min_learning_rate > self.learning_rate:
            raise ValueError(
                f"train.min_learning_rate is above train.learning_rate ({self.learning_rate:.3g}); "
                "lower it"
            )
        return self

    def peak_rate(self, hidden_size: int) -> float:
        if self.learning_rate:
            return self.learning_rate
        scaled = _PAPER_LEARNING_RATE * math.sqrt(_PAPER_HIDDEN_SIZE / hidden_size)
        return scaled * _LORA_RATE_FACTOR if self.lora else scaled


class EvalSettings(_Section):
    """Evaluation before training and after each round."""

    benchmarks: list[str] = Field(default_factory=list)
    """Benchmark names, or question files with answers."""
    validation: str | None = None
    """The benchmark on which the best round is chosen: one of `benchmarks`, or a further one."""
    patience: int | None = Field(None, ge=1)
    """End the run after so many rounds without a new best on `validation`, and keep the best."""
    skip_unavailable: bool = False
    """Skip a benchmark that the hub does not give, or that lacks its checker, if others remain."""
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
    """The CPU time for one comparison of answers, or the deadline for a call of your `grader`."""

    @model_validator(mode="after")
    def _check_patience(self) -> Self:
        if self.patience and not self.validation:
            raise ValueError("eval.patience needs eval.validation, on which to choose the best")
        return self


class WandbSettings(_Section):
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
    samples: bool = False
    """Also send a few trajectories of each round, with their questions and answers."""


@dataclass(frozen=True)
class _Origin:
    """Equal to any other, since pydantic compares private attributes too."""

    command: tuple[str, tuple[str, ...]] | None = field(default=None, compare=False)


class Recipe(_Section):
    """Everything that defines a run."""

    method: str = "motab"
    """`motab`, `sft`, `rft`, `imitkd`, `skd`, `opd`, `dasd`, or your own as `FILE.py:NAME`."""
    method_options: FreeForm = Field(default_factory=dict)
    """Free-form settings for your own method."""
    rounds: int = Field(1, ge=1)
    """Passes of synthesis and training. With `stages`, the sum of theirs."""
    stages: list[FreeForm] = Field(default_factory=list)
    """Each has `rounds` and the keys that it changes, and begins with a new optimiser."""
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
    """Your function of `(response, row)`, as `FILE.py:NAME` or `MODULE:NAME`. It returns a
    `bool`, or `(bool, feedback)`."""
    trust_remote_code: bool = False
    """Allow a model's repository to run its own code."""

    student: StudentSettings = Field(default_factory=StudentSettings)
    teacher: TeacherSettings = Field(default_factory=TeacherSettings)
    teachers: dict[str, FurtherTeacher] = Field(default_factory=dict)
    """Further teachers by name, each with the keys of `teacher` and a `where` for its rows."""
    data: DataSettings = Field(default_factory=DataSettings)
    synthesis: SynthesisSettings = Field(default_factory=SynthesisSettings)
    motab: MotabSettings = Field(default_factory=MotabSettings)
    imitkd: ImitkdSettings = Field(default_factory=ImitkdSettings)
    skd: SkdSettings = Field(default_factory=SkdSettings)
    opd: OpdSettings = Field(default_factory=OpdSettings)
    dasd: DasdSettings = Field(default_factory=DasdSettings)
    loss: LossSettings = Field(default_factory=LossSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    eval: EvalSettings = Field(default_factory=EvalSettings)
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    _origin: _Origin = PrivateAttr(default_factory=_Origin)

    @field_validator("teachers")
    @classmethod
    def _check_names(cls, teachers: dict[str, FurtherTeacher]) -> dict[str, FurtherTeacher]:
        for name in teachers:  # they name files and metrics, where `teacher` is "default"
            if name == "default" or not re.fullmatch(r"[\w-]+", name):
                raise ValueError(
                    f"rename '{name}': use letters, digits, _ and -, and not 'default'"
                )
        return teachers

    def taught_by(self, name: str | None) -> Self:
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
    def all_teachers(self) -> list[TeacherSettings]:
        return [self.teacher, *self.teachers.values()]

    @property
    def teacher_model(self) -> str:
        """The teacher's hub name or folder at the start of the run."""
        return self.student.model if self.teacher.model == "self" else self.teacher.model
