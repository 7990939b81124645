"""What plain transformers makes of one sample, taken before we change anything in the model."""

import inspect
import random
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from motab_train.errors import UserError

_ROWS = 64
_WINDOW_KEYS = ("sliding_window", "attention_chunk_size", "window_size", "attention_window_size")
# In nats, on the mean gap. In bfloat16 on the median, since rounding can flip a router's choice.
_LIMITS = {"float32": 1e-3, "bfloat16": 0.2}


def longest_window(config: Any, max_length: int) -> int | None:
    """The longest attention window that a sample can outgrow."""
    sizes = [getattr(config.get_text_config(), key, None) for key in _WINDOW_KEYS]
    return max((n for n in sizes if isinstance(n, int) and 0 < n < max_length), default=None)


def probe_ids(config: Any, max_length: int) -> list[int]:
    """Random tokens, which end by repeating their opening from just beyond the window.

    A trained model that can see the opening predicts the end, and one that cannot does not. That
    is many nats, where ordinary text would differ by less than bfloat16's rounding.
    """
    text, draw = config.get_text_config(), random.Random(0)
    media = {v for k, v in vars(config).items() if "token_i" in k and isinstance(v, int)}
    tokens = [token for token in range(min(text.vocab_size, 10_000)) if token not in media]
    opening, window = draw.choices(tokens, k=_ROWS), longest_window(config, max_length)
    ids = [*opening, *draw.choices(tokens, k=window), *opening] if window else opening
    return ids[: min(max_length, getattr(text, "max_position_embeddings", max_length))]


@dataclass(frozen=True)
class Reference:
    ids: list[int]
    logprobs: np.ndarray
    """Of the sample's last tokens."""

    @classmethod
    @torch.no_grad()
    def of(cls, lm: Any, max_length: int) -> Self:
        ids = probe_ids(lm.config, max_length)
        rows, tokens = min(_ROWS, len(ids)), torch.tensor([ids], device=lm.device)
        can_skip = "logits_to_keep" in inspect.signature(lm.forward).parameters
        output = lm(tokens, use_cache=False, **({"logits_to_keep": rows} if can_skip else {}))
        logprobs = output.logits[0, -rows:-1].float().log_softmax(-1)
        return cls(ids, logprobs.gather(1, tokens[0, 1 - rows :, None])[:, 0].cpu().numpy())

    def check(self, ours: np.ndarray, dtype: str, how: str) -> None:
        if not np.isfinite(self.logprobs).all():
            raise UserError("The student's log-probabilities are not finite. Check its weights.")
        gaps, limit = np.abs(ours[-len(self.logprobs) :] - self.logprobs), _LIMITS[dtype]
        gap = float(np.median(gaps) if dtype == "bfloat16" else gaps.mean())
        if not gap <= limit:
            raise UserError(
                f"This student cannot be trained with {how}: on a sample of {len(self.ids)} "
                f"tokens, the trainer's log-probabilities are {gap:.3g} from plain transformers', "
                f"and the limit for {dtype} is {limit:g}. The model does something, in its "
                "attention or around its output layer, that the trainer does not. If "
                "train.attention=sdpa and train.liger=false do not help, choose another student."
            )
