"""What differs between families of models, found by inspecting or running the model itself.

That is their RoPE, what they do to their logits, and how data flows between tokens and layers.
"""

import copy
import logging
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from transformers import GradientCheckpointingLayer, PreTrainedModel

from motab_train.errors import UserError

log = logging.getLogger(__name__)

LogitTransform = Callable[[torch.Tensor], torch.Tensor]
_PROBE_LENGTH = 8  # of each of the two samples with which data flow is traced


def refuse_dynamic_rope(model: torch.nn.Module, max_length: int) -> None:
    for module in model.modules():
        context = getattr(module, "original_max_seq_len", max_length)
        if getattr(module, "rope_type", None) == "dynamic" and max_length > context:
            raise UserError(
                f"student.model has dynamic RoPE, which beyond {context:,} tokens would differ "
                f"between the trainer and the engine. Set max_length={context}, or use YaRN."
            )


class LongRope:
    """Makes each sample's own length choose between LongRoPE's short and long frequencies.

    transformers would go by the longest sample in the pack.
    """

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
        self,
        original: Callable[[torch.Tensor, torch.Tensor], tuple[torch.Tensor, ...]],
        hidden: torch.Tensor,
        position_ids: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        """Returns RoPE's tables (cos and sin), computed for one sample at a time."""
        starts = (position_ids[0] == 0).nonzero()[1:, 0].tolist()
        # `original` chooses by the largest position, so the context's last is added, then dropped.
        last = position_ids.new_full((1, 1), self._context - 1)
        per_sample = []
        for positions in position_ids.tensor_split(starts, dim=1):
            tables = original(hidden, torch.cat([positions, last], dim=1))
            per_sample.append([table[:, :-1] for table in tables])
        return tuple(torch.cat(pieces, dim=1) for pieces in zip(*per_sample, strict=True))


class _TrunkOutput:
    """Stands in for a trunk's output: hidden states, and None for whatever else is asked."""

    def __init__(self, hidden: torch.Tensor) -> None:
        self.last_hidden_state = hidden

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.last_hidden_state

    def __getattr__(self, name: str) -> None:
        return None


def find_logit_transform(lm: PreTrainedModel) -> LogitTransform | None:
    """What the model does after its output layer, such as scaling or a soft cap. None if nothing.

    Families name these settings differently, so none is read. The transform runs the model's own
    `forward`, on a shallow copy whose trunk and output layer are replaced by stubs.
    """
    output_layer = lm.get_output_embeddings()
    layer_name = next((name for name, child in lm.named_children() if child is output_layer), "")
    stubbed = copy.copy(lm)

    def transform(logits: torch.Tensor) -> torch.Tensor:
        output = _TrunkOutput(logits.new_zeros(1, len(logits), 1))
        vars(stubbed)[lm.base_model_prefix] = lambda *args, **kwargs: output
        vars(stubbed)[layer_name] = lambda hidden: logits[None].clone()
        try:
            ids = logits.new_zeros(1, len(logits), dtype=torch.long)
            return type(lm).forward(stubbed, input_ids=ids).logits[0]
        finally:
            del vars(stubbed)[layer_name]  # it holds the logits

    weight = output_layer.weight
    probe = torch.linspace(-200, 200, len(weight), device=weight.device)[None]
    try:
        unchanged = torch.equal(transform(probe), probe)
    except (AttributeError, TypeError, RuntimeError) as error:
        # If there was something to apply, the comparison in `reference` refuses the family.
        log.debug("%s does not run without its trunk: %s", type(lm).__name__, error)
        return None
    return None if unchanged else transform


@dataclass(frozen=True)
class DataFlow:
    packable: bool
    """No state passes from one sample of a pack to the next, as it does in linear attention."""
    layers_share_tensors: bool
    """Layers hand each other tensors by keyword, as when they share keys and values."""


def trace_data_flow(
    lm: PreTrainedModel, run: Callable[[torch.Tensor, list[int]], torch.Tensor]
) -> DataFlow:
    """Runs a pack of two samples. `run` gives the hidden states for ids and samples' lengths."""
    embeddings: list[torch.Tensor] = []
    keyword_values: list[object] = []

    def keep_embedding(module: torch.nn.Module, args: object, output: torch.Tensor) -> torch.Tensor:
        embeddings.append(output.detach().requires_grad_())
        return embeddings[-1].clone()

    def keep_keywords(module: torch.nn.Module, args: object, kwargs: dict[str, object]) -> None:
        keyword_values.extend(kwargs.values())

    hooks = [lm.get_input_embeddings().register_forward_hook(keep_embedding)]
    for module in lm.modules():
        if isinstance(module, GradientCheckpointingLayer):
            hooks.append(module.register_forward_pre_hook(keep_keywords, with_kwargs=True))
    with torch.enable_grad():
        ids = torch.arange(2 * _PROBE_LENGTH, device=lm.device)
        hidden = run(ids, [_PROBE_LENGTH, _PROBE_LENGTH])
        second_sample = hidden[_PROBE_LENGTH:, 0].sum()
        [gradient] = torch.autograd.grad(second_sample, embeddings[0])
    for hook in hooks:
        hook.remove()

    # Between samples that are kept apart the gradient is exactly 0, whatever the rounding.
    reaches_first_sample = gradient[0, :_PROBE_LENGTH].any()
    layers_share_tensors = any(
        isinstance(value, MutableMapping) or getattr(value, "requires_grad", False)
        for value in keyword_values
    )
    return DataFlow(packable=not reaches_first_sample, layers_share_tensors=layers_share_tensors)
