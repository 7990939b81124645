"""Giving up the kernels that cannot serve a model. One that the recipe asks for is an error."""

import importlib
import logging
from dataclasses import replace
from typing import Any

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.training.kernels import Kernels
from motab_train.training.stock import longest_window

log = logging.getLogger(__name__)
_FLASH_HEAD_SIZE = 256


def fit_kernels(kernels: Kernels, recipe: Recipe, lm: Any, has_tail: bool) -> Kernels:
    if reason := _against_flash(kernels, lm, recipe.max_length):
        if recipe.train.attention != "auto":
            raise UserError(f"FlashAttention-2 is no use here: {reason}. Set train.attention=sdpa.")
        log.info("Training with SDPA, not FlashAttention-2: %s.", reason)
        kernels = replace(kernels, attention="sdpa")
    if kernels.liger and (reason := _against_liger(lm, has_tail)):
        if recipe.train.liger:
            raise UserError(f"Liger is no use here: {reason}. Set train.liger=false.")
        log.info("Training without Liger: %s.", reason)
        kernels = replace(kernels, liger=False)
    return kernels


def _warn_of_reference_loop(family: dict[str, Any]) -> None:
    """`family` is the namespace of the model's code. transformers tells only the rank's log."""
    if "torch_chunk_gated_delta_rule" in family:
        try:
            importlib.import_module("fla.ops.gated_delta_rule")
        except Exception as error:  # transformers falls back on any failure
            log.warning(
                "This student's linear attention trains through a slow reference loop, which can "
                "take minutes for one long sample (%s). On a GPU, run "
                "`pip install flash-linear-attention`.",
                error,
            )


def _against_flash(kernels: Kernels, lm: Any, max_length: int) -> str | None:
    if kernels.attention == "sdpa":
        return None
    if any((vars(module).get("head_dim") or 0) > _FLASH_HEAD_SIZE for module in lm.modules()):
        return f"the student has heads wider than {_FLASH_HEAD_SIZE}"
    if kernels.attention == "torch_flash" and longest_window(lm.config, max_length):
        return "the student has a sliding window, which needs flash-attn and unsplit packs"
    return None


def _against_liger(lm: Any, has_tail: bool) -> str | None:
    from liger_kernel.transformers.monkey_patch import MODEL_TYPE_TO_APPLY_LIGER_FN

    rope = getattr(lm.config.get_text_config(), "rope_parameters", None) or {}
    if lm.config.model_type not in MODEL_TYPE_TO_APPLY_LIGER_FN:
        return f"it has no {lm.config.model_type} layers"
    if has_tail:
        return "the student changes its logits after the output layer"
    if rope.get("partial_rotary_factor", 1) != 1:
        return "the student rotates only part of each head"
    return None


def apply_liger(lm: Any) -> None:
    from liger_kernel.transformers import _apply_liger_kernel_to_instance

    _apply_liger_kernel_to_instance(lm, cross_entropy=False, fused_linear_cross_entropy=False)
