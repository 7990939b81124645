"""What differs between families of models: their RoPE, their last step, and their trunk."""

import copy
import logging
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from transformers import GradientCheckpointingLayer

from motab_train.errors import UserError

log = logging.getLogger(__name__)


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


# No setting is read. The model's own `forward` runs, with its trunk and output layer cut out.


Tail = Callable[[torch.Tensor], torch.Tensor]


class _TrunkOutput:
    """Hidden states that nothing reads, and None for whatever else is asked."""

    def __init__(self, hidden: torch.Tensor) -> None:
        self.last_hidden_state = hidden

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.last_hidden_state

    def __getattr__(self, name: str) -> None:
        return None


def find_tail(lm: Any) -> Tail | None:
    """None if the model leaves its logits as they are."""
    head, shell = lm.get_output_embeddings(), copy.copy(lm)
    head_name = next((name for name, child in lm.named_children() if child is head), "")

    def tail(logits: torch.Tensor) -> torch.Tensor:
        output = _TrunkOutput(logits.new_zeros(1, len(logits), 1))
        vars(shell)[lm.base_model_prefix] = lambda *args, **kwargs: output
        vars(shell)[head_name] = lambda hidden: logits[None].clone()
        try:
            ids = logits.new_zeros(1, len(logits), dtype=torch.long)
            return type(lm).forward(shell, input_ids=ids).logits[0]
        finally:
            del vars(shell)[head_name]  # it holds the logits

    probe = torch.linspace(-200, 200, len(head.weight), device=head.weight.device)[None]
    try:
        return None if torch.equal(tail(probe), probe) else tail
    except (AttributeError, TypeError, RuntimeError) as error:
        # If there was something to apply, the comparison with the stock model refuses the family.
        log.debug("%s does not run without its trunk: %s", type(lm).__name__, error)
        return None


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
