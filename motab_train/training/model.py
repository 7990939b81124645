"""The student as the trainer sees it: a pack goes in, and a loss comes out."""

from collections.abc import Callable
from itertools import accumulate
from types import MethodType

import torch
from transformers import AutoModelForCausalLM, GradientCheckpointingLayer

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.training import attention
from motab_train.training.kernels import Kernels
from motab_train.training.samples import Batch

Head = Callable[[torch.nn.Module, torch.Tensor, Batch], torch.Tensor]


def _run_head(
    layer: torch.nn.Module, hidden: torch.Tensor, head: Head, batch: Batch
) -> torch.Tensor:
    return head(layer, hidden, batch)


class PackedModel(torch.nn.Module):
    def __init__(self, recipe: Recipe, dtype: str, kernels: Kernels) -> None:
        super().__init__()
        self.lm = AutoModelForCausalLM.from_pretrained(
            recipe.student.model,
            dtype=getattr(torch, dtype),
            attn_implementation=attention.IMPLEMENTATIONS[kernels.attention],
            trust_remote_code=recipe.trust_remote_code,
        )
        _disable_dropout(self.lm)
        if kernels.liger:
            _apply_liger(self.lm)
        if recipe.train.gradient_checkpointing:
            # The non-reentrant kind compares shapes with parameters that ZeRO-3 has freed.
            self.lm.gradient_checkpointing_enable({"use_reentrant": True})
            # The last layer's values would be computed again at once, so they are kept instead.
            layers = [m for m in self.lm.modules() if isinstance(m, GradientCheckpointingLayer)]
            for last in layers[-1:]:
                last.gradient_checkpointing = False
        # ZeRO-3 gathers a weight only while its own module runs, so the loss must run in there.
        layer = self.lm.get_output_embeddings()
        layer.forward = MethodType(_run_head, layer)

    def forward(self, batch: Batch, head: Head) -> torch.Tensor:
        device, longest = batch.ids.device, max(batch.lengths)
        positions = torch.cat([torch.arange(length) for length in batch.lengths]).to(device)
        edges = torch.tensor([0, *accumulate(batch.lengths)], dtype=torch.int32, device=device)
        hidden = self.lm.base_model(
            input_ids=batch.ids[None],
            position_ids=positions[None],
            use_cache=False,
            cu_seq_lens_q=edges,
            cu_seq_lens_k=edges,
            max_length_q=longest,
            max_length_k=longest,
        ).last_hidden_state[0]
        return self.lm.get_output_embeddings()(hidden[batch.rows], head, batch)


def _disable_dropout(model: torch.nn.Module) -> None:
    """Dropout would make a step depend on the number of ranks, and a resumed run differ."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        if isinstance(getattr(module, "attention_dropout", None), float):
            module.attention_dropout = 0.0


def _apply_liger(model: torch.nn.Module) -> None:
    from liger_kernel.transformers import _apply_liger_kernel_to_instance
    from liger_kernel.transformers.monkey_patch import MODEL_TYPE_TO_APPLY_LIGER_FN

    if model.config.model_type not in MODEL_TYPE_TO_APPLY_LIGER_FN:
        raise UserError(f"Liger has no {model.config.model_type} layers. Set train.liger=false.")
    _apply_liger_kernel_to_instance(model, cross_entropy=False, fused_linear_cross_entropy=False)
