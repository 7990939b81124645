"""What plain transformers makes of one sample, taken before we change anything in the model."""

import inspect
import random
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import torch

from motab_train.errors import UserError

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel

_ROWS = 64  # how many of the sample's last tokens are compared
_WINDOW_KEYS = ("sliding_window", "attention_chunk_size", "window_size", "attention_window_size")
# In nats, on the mean gap. In bfloat16 on the median, since rounding can flip a router's choice.
_LIMITS = {"float32": 1e-3, "bfloat16": 0.2}


@dataclass(frozen=True)
class Reference:
    """The trainer must give these log-probabilities too, or it has got the family wrong."""

    ids: list[int]
    logprobs: np.ndarray
    """Of the sample's last tokens."""

    @classmethod
    @torch.no_grad()
    def of(cls, lm: "PreTrainedModel", max_length: int) -> Self:
        ids = _probe_ids(lm.config, max_length)
        rows = min(_ROWS, len(ids))
        tokens = torch.tensor([ids], device=lm.device)
        options = {}
        if "logits_to_keep" in inspect.signature(lm.forward).parameters:
            options["logits_to_keep"] = rows
        output = lm(tokens, use_cache=False, **options)
        logprobs = output.logits[0, -rows:-1].float().log_softmax(-1)
        targets = tokens[0, 1 - rows :, None]
        return cls(ids, logprobs.gather(1, targets)[:, 0].cpu().numpy())

    def check(self, ours: np.ndarray, dtype: str, kernels: str) -> None:
        if not np.isfinite(self.logprobs).all():
            raise UserError("The student's log-probabilities are not finite. Check its weights.")
        limit = _LIMITS[dtype]
        gaps = np.abs(ours[-len(self.logprobs) :] - self.logprobs)
        gap = float(np.median(gaps) if dtype == "bfloat16" else gaps.mean())
        if not gap <= limit:
            raise UserError(
                f"This student cannot be trained with {kernels}: on a sample of {len(self.ids)} "
                f"tokens, the trainer's log-probabilities are {gap:.3g} from plain transformers', "
                f"and the limit for {dtype} is {limit:g}. The model does something, in its "
                "attention or around its output layer, that the trainer does not. If "
                "train.attention=sdpa and train.liger=false do not help, choose another student."
            )


def _probe_ids(config: "PreTrainedConfig", max_length: int) -> list[int]:
    """Random tokens, which end by repeating their opening from just beyond the window.

    A trained model that can see the opening predicts the end, and one that cannot does not. That
    is many nats, where ordinary text would differ by less than bfloat16's rounding.
    """
    text = config.get_text_config()
    special = {  # such as image_token_id and image_token_index
        value for key, value in vars(config).items() if "token_i" in key and isinstance(value, int)
    }
    tokens = [token for token in range(min(text.vocab_size, 10_000)) if token not in special]
    draw = random.Random(0)
    opening = draw.choices(tokens, k=_ROWS)
    ids = opening
    window = longest_window(config, max_length)
    if window:
        ids = opening + draw.choices(tokens, k=window) + opening
    context = getattr(text, "max_position_embeddings", max_length)
    return ids[: min(max_length, context)]


def longest_window(config: "PreTrainedConfig", max_length: int) -> int | None:
    """The longest attention window that a sample can outgrow."""
    sizes = [getattr(config.get_text_config(), key, None) for key in _WINDOW_KEYS]
    windows = [size for size in sizes if isinstance(size, int) and 0 < size < max_length]
    return max(windows, default=None)
