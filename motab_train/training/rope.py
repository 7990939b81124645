"""Kinds of RoPE whose frequencies depend on the length of the text."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from motab_train.errors import UserError


def refuse_dynamic_rope(model: torch.nn.Module, max_length: int) -> None:
    for module in model.modules():
        context = getattr(module, "original_max_seq_len", max_length)
        if getattr(module, "rope_type", None) == "dynamic" and max_length > context:
            raise UserError(
                f"student.model has dynamic RoPE, which beyond {context:,} tokens would differ "
                f"between the trainer and the engine. Set max_length={context}, or use YaRN."
            )


class LongRope:
    """Lets each sample's own length choose. transformers would go by the longest in the pack."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._context = 0
        for module in model.modules():
            if getattr(module, "rope_type", None) == "longrope":
                module.forward = partial(self._per_sample, module.forward)

    @contextmanager
    def as_in_engine(self, context: int) -> Iterator[None]:
        """vLLM chooses once, by the longest text that it may be given."""
        self._context = context
        try:
            yield
        finally:
            self._context = 0

    def _per_sample(
        self, stock: Callable[..., Any], hidden: torch.Tensor, position_ids: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        starts = (position_ids[0] == 0).nonzero()[1:, 0].tolist()
        last = position_ids.new_full((1, 1), self._context - 1)
        tables = [
            [table[:, :-1] for table in stock(hidden, torch.cat([positions, last], dim=1))]
            for positions in position_ids.tensor_split(starts, dim=1)
        ]
        return tuple(torch.cat(pieces, dim=1) for pieces in zip(*tables, strict=True))
