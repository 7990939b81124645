"""`train`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from motab_train.config.sections.section import Section


class LoraSettings(Section):
    """An adapter on every linear layer but the output layer."""

    rank: int = Field(16, ge=1)
    """The adapter's rank."""
    alpha: float = Field(32, gt=0)
    """The update is scaled by `alpha / rank`."""


class _MixSettings(Section):
    """Ready-made conversations to train on beside each round's samples."""

    path: str | None = None
    """Conversations that end with the assistant's reply, in any layout that `data.path` reads."""
    share: float = Field(0.25, gt=0)
    """A round adds this many of them for each sample of its own."""


class TrainSettings(Section):
    """The optimiser and the schedule."""

    epochs: int = Field(6, ge=1)
    """Passes over each round's samples."""
    tokens_per_round: int | None = Field(None, ge=1)
    """Instead of `epochs`, repeat or cut each round's samples to this many trained tokens."""
    replay: int = Field(0, ge=0)
    """Also train on the samples of this many earlier rounds."""
    global_batch_size: int = Field(32, ge=1)
    """Packs per optimiser step, on any number of ranks."""
    micro_batch_size: int = Field(1, ge=1)
    """Packs per forward pass and rank. It changes speed and memory, not the result."""
    sequence_parallel: int = Field(1, ge=1)
    """Ranks that share each pack, which divides a rank's activations. The result is the same."""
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
    offload: Literal["auto", "none", "park", "optimizer"] = "auto"
    """When the optimiser's state is in host memory: never, during synthesis, or always."""
    lora: LoraSettings | None = None
    """Train a low-rank adapter instead of every weight."""
    save_steps: int = Field(20, ge=1)
    """Optimiser steps between checkpoints. Each round, and each `opd` batch, ends with one."""
    keep_checkpoints: int = Field(1, ge=1)
    """How many checkpoints stay on disk."""
    mix: _MixSettings = Field(default_factory=_MixSettings)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.min_learning_rate > self.learning_rate:
            raise ValueError("train.min_learning_rate is above train.learning_rate; lower it")
        return self
