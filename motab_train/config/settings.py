"""The recipe's schema. docs/recipe-keys.md and the JSON Schema are generated from it."""

import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

PAPER_MAX_LENGTH = 32_768


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _needs_question(prompt: str | None) -> str | None:
    if prompt is not None and "{question}" not in prompt:
        raise ValueError("must contain {question}, where the question goes")
    return prompt


class CustomFormat(Section):
    """How a model that we do not know marks its reasoning and ends its turn."""

    reasoning_open: str = ""
    """Text that opens the reasoning; added to the prompt unless the template already ends in it."""
    reasoning_close: str = ""
    """Text between the reasoning and the final answer."""
    end_of_turn: str | None = None
    """The token that ends a turn. Default: the tokenizer's EOS."""
    template_kwargs: dict[str, Any] = Field(default_factory=dict)
    """Extra variables for the chat template."""


FormatName = Literal["auto", "plain", "qwen3", "qwen3_instruct", "qwen2.5", "llama3", "gpt_oss"]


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


class StudentSettings(ModelSettings):
    """The model that is trained."""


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
    url: str | None = None
    """A running vLLM server to use instead of starting a teacher."""
    served_name: str | None = None
    """The model's name on that server. Default: `teacher.model`."""
    api_key_env: str | None = None
    """The variable that holds the server's key. Default: `VLLM_API_KEY`, then `OPENAI_API_KEY`."""
    max_concurrency: int = Field(32, ge=1)
    """Requests open at once to that server, per rank."""
    retry_seconds: float = Field(600, ge=0)
    """How long to keep retrying a server that has stopped answering."""

    _check_prompt = field_validator("prompt")(_needs_question)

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
        return self


class DataSettings(Section):
    """The questions."""

    path: str = ""
    """A file, a saved `datasets` folder or a hub name."""
    split: str | None = None
    """The split of a folder or hub data set. Default: `train`, or the only one."""
    subset: str | None = None
    """The configuration of a hub data set."""
    question_column: str | None = None
    """Default: the first of the usual names that is present."""
    answer_column: str | None = None
    """Default: `answer`, then `solution`."""
    encoding: str | None = None
    """The encoding of a text file that is neither UTF-8 nor UTF-16, such as `cp1252`."""
    where: dict[str, str] = Field(default_factory=dict)
    """Keep only the rows whose columns have these values."""
    distinct: bool = False
    """Keep only the first row of each question text."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions."""
    sample: int | None = Field(None, ge=1)
    """Use N questions drawn with `seed` (after `limit`)."""
    prompt: str = "{question}"
    """The user message. `{question}` is replaced; other braces are literal."""

    _check_prompt = field_validator("prompt")(_needs_question)


class SynthesisSettings(Section):
    """How trajectories are written."""

    samples_per_question: int = Field(5, ge=1)
    """Trajectories per question and round."""
    step_delimiter: str = Field(".\n\n", min_length=1)
    """The text that ends a step."""
    max_step_tokens: int = Field(8192, ge=1)
    """A step also ends at this many tokens."""
    first_window: int = Field(64, ge=1)
    """Tokens that the student writes before the teacher first scores them."""
    window_growth: float = Field(0.25, ge=0)
    """Later windows are this share of the tokens so far, and at least `first_window`."""
    max_in_flight: int = Field(256, ge=1)
    """Most trajectories at once per rank. The KV caches may allow fewer."""
    prefill_chunk: int = Field(2048, ge=16)
    """Tokens per engine step."""


class MotabSettings(Section):
    """The method."""

    gamma0: float = Field(0.3, ge=0, le=1)
    """The boundary at zero entropy."""
    alpha: float = Field(1.0, ge=0)
    """How fast entropy lowers the boundary; 0 makes it fixed."""
    top_k: int = Field(20, ge=1, le=128)
    """Entropy is taken over this many of the teacher's likeliest tokens."""
    revision_text: str = "However,\n\n"
    """Joins the student's mistake to the correction."""
    backtrack: bool = True
    """False corrects from the breach itself."""
    stitch: bool = True
    """False leaves the mistake and the revision text out of the sample."""
    train_on: Literal["safe", "all"] = "safe"
    """`safe` leaves the breaching step out of the loss."""
    target_backtrack_rate: float | None = Field(None, gt=0, lt=1)
    """Calibrate `gamma0` to this rate at the start of each round."""
    calibration_samples: int = Field(256, ge=1)
    """The most trajectories that a calibration writes."""
    drop_wrong: bool = False
    """Train only on samples whose final answer is right."""


class ImitkdSettings(Section):
    """`method: imitkd`."""

    teacher_probability: float = Field(0.5, ge=0, le=1)
    """The chance that the teacher writes a step."""


class SkdSettings(Section):
    """`method: skd`."""

    beta: float = Field(0.8, ge=0)
    """A student's step is kept when the teacher's mean probability exceeds beta times its own."""


class OpdSettings(Section):
    """`method: opd`."""

    top_k: int = Field(32, ge=2, le=128)
    """The reverse KL is taken over this many of the teacher's likeliest tokens."""
    rollout_questions: int = Field(32, ge=1)
    """Questions per batch of rollouts. The student trains on each batch before the next."""


class DasdSettings(Section):
    """`method: dasd`."""

    low_temperature: float = Field(0.6, ge=0)
    """The teacher's temperature in the first stage."""
    high_temperature: float = Field(1.0, ge=0)
    """The teacher's temperature in the second stage."""
    candidates: int = Field(4, ge=1)
    """Teacher trajectories written for each one that is kept."""
    gap: float = Field(0.2, ge=0, le=1)
    """A step counts as divergent when the teacher's value exceeds the student's by this much."""


class TrainSettings(Section):
    """The optimiser and the schedule."""

    epochs: int = Field(6, ge=1)
    """Passes over each round's samples."""
    tokens_per_round: int | None = Field(None, ge=1)
    """Instead of `epochs`, repeat or cut each round's samples to this many trained tokens."""
    global_batch_size: int = Field(32, ge=1)
    """Packs per optimiser step, on any number of ranks."""
    micro_batch_size: int = Field(1, ge=1)
    """Packs per forward pass and rank. It changes speed and memory, not the result."""
    learning_rate: float = Field(5e-5, gt=0)
    """The peak learning rate."""
    min_learning_rate: float = Field(1e-6, ge=0)
    """Where the cosine decay ends."""
    warmup_ratio: float = Field(0.05, ge=0, lt=1)
    """The share of the run spent warming up."""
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
    save_steps: int = Field(20, ge=1)
    """Optimiser steps between checkpoints. Each round, and each `opd` batch, ends with one."""
    keep_checkpoints: int = Field(1, ge=1)
    """How many checkpoints stay on disk."""

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.min_learning_rate > self.learning_rate:
            raise ValueError("train.min_learning_rate is above train.learning_rate; lower it")
        return self


class EvalSettings(Section):
    """Evaluation before training and after each round."""

    benchmarks: list[str] = Field(default_factory=list)
    """Benchmark names, or question files with answers."""
    skip_unavailable: bool = False
    """Warn of a benchmark that is gated or lacks its checker, and go on without it."""
    samples: int | None = Field(None, ge=1)
    """Responses per question. Default: each benchmark's protocol, and 1 for a file."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions of each benchmark."""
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


class Recipe(Section):
    """Everything that defines a run."""

    method: str = "motab"
    """`motab`, `sft`, `rft`, `imitkd`, `skd`, `opd`, `dasd`, or your own as `module:name`."""
    method_options: dict[str, Any] = Field(default_factory=dict)
    """Free-form settings for your own method."""
    rounds: int = Field(1, ge=1)
    """Passes of synthesis and training."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Seeds sampling, `data.sample` and the data order."""
    output_dir: str = ""
    """The run's folder. Default: `runs/` and the recipe's name."""
    max_length: int = Field(PAPER_MAX_LENGTH, ge=8)
    """Most student tokens in a sample, and in a pack."""
    dtype: Literal["auto", "bfloat16", "float32"] = "auto"
    """`auto` is bfloat16 on a GPU and float32 on CPU."""
    trust_remote_code: bool = False
    """Allow a model's repository to run its own code."""

    student: StudentSettings = Field(default_factory=StudentSettings)
    teacher: TeacherSettings = Field(default_factory=TeacherSettings)
    data: DataSettings = Field(default_factory=DataSettings)
    synthesis: SynthesisSettings = Field(default_factory=SynthesisSettings)
    motab: MotabSettings = Field(default_factory=MotabSettings)
    imitkd: ImitkdSettings = Field(default_factory=ImitkdSettings)
    skd: SkdSettings = Field(default_factory=SkdSettings)
    opd: OpdSettings = Field(default_factory=OpdSettings)
    dasd: DasdSettings = Field(default_factory=DasdSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    eval: EvalSettings = Field(default_factory=EvalSettings)
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    @property
    def teacher_model(self) -> str:
        """The teacher's hub name or folder at the start of the run."""
        return self.student.model if self.teacher.model == "self" else self.teacher.model
