"""What a short trial pack shows about a model's trunk."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from typing import Any

import torch
from transformers import GradientCheckpointingLayer

_LENGTH = 8


@dataclass(frozen=True)
class Traits:
    packable: bool
    """No state passes from one sample of a pack to the next, as it does in linear attention."""
    side_channels: bool
    """Layers hand each other tensors by keyword, as when they share keys and values."""


def find_traits(lm: Any, run: Callable[[torch.Tensor, list[int]], torch.Tensor]) -> Traits:
    """`run` gives the hidden states of a pack's ids, given its samples' lengths."""
    embedded: list[torch.Tensor] = []
    keywords: list[Any] = []

    def keep_embedding(module: Any, args: Any, output: torch.Tensor) -> torch.Tensor:
        embedded.append(output.detach().requires_grad_())
        return embedded[-1].clone()

    def keep_keywords(module: Any, args: Any, kwargs: dict[str, Any]) -> None:
        keywords.extend(kwargs.values())

    hooks = [lm.get_input_embeddings().register_forward_hook(keep_embedding)] + [
        module.register_forward_pre_hook(keep_keywords, with_kwargs=True)
        for module in lm.modules()
        if isinstance(module, GradientCheckpointingLayer)
    ]
    with torch.enable_grad():
        hidden = run(torch.arange(2 * _LENGTH, device=lm.device), [_LENGTH, _LENGTH])
        # Between samples that are kept apart the gradient is exactly 0, whatever the rounding.
        [gradient] = torch.autograd.grad(hidden[_LENGTH:, 0].sum(), embedded[0])
    for hook in hooks:
        hook.remove()
    return Traits(
        packable=not gradient[0, :_LENGTH].any(),
        side_channels=any(
            isinstance(value, MutableMapping) or getattr(value, "requires_grad", False)
            for value in keywords
        ),
    )
