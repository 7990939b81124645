"""What a model does to its logits after the output layer, such as a soft cap or a scale.

No setting is read. The model's own `forward` runs, with its trunk and output layer cut out.
"""

import copy
import logging
from collections.abc import Callable
from typing import Any

import torch

log = logging.getLogger(__name__)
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
