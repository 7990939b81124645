"""Which attention and loss kernels the trainer uses."""

import importlib
import logging
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, Literal

from motab_train.config.settings import Recipe, TrainSettings
from motab_train.errors import UserError
from motab_train.training.reference import longest_window

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Kernels:
    attention: Literal["sdpa", "torch_flash", "flash_attn"] = "sdpa"
    liger: bool = False

    def __str__(self) -> str:
        attend = {
            "sdpa": "SDPA per sample",
            "torch_flash": "FlashAttention-2 (PyTorch's build) per sample",
            "flash_attn": "FlashAttention-2 (flash-attn)",
        }[self.attention]
        return f"{attend} and {'Liger' if self.liger else 'the chunked torch loss'}"


def choose_kernels(settings: TrainSettings, cuda: bool, dtype: str) -> Kernels:
    recent = cuda and not _before_ampere()  # neither FlashAttention-2 nor Triton supports older
    liger = recent if settings.liger is None else settings.liger
    if liger and not (cuda and find_spec("liger_kernel")):
        raise UserError("Liger needs a GPU and the liger-kernel package. Set train.liger=false.")
    can_flash = recent and dtype == "bfloat16"
    if settings.attention == "flash_attention_2" and not can_flash:
        raise UserError(
            "FlashAttention-2 needs a GPU and bfloat16, with compute capability 8 or more. "
            "Set train.attention=sdpa."
        )
    if settings.attention == "sdpa" or not can_flash:
        return Kernels("sdpa", liger)
    # flash-attn has no wheel for every torch, and PyTorch ships the same algorithm.
    # It is also around PyTorch's that the ranks of a split pack exchange their heads.
    packaged = find_spec("flash_attn") and settings.sequence_parallel == 1
    return Kernels("flash_attn" if packaged else "torch_flash", liger)


def _before_ampere() -> bool:
    import torch

    return torch.cuda.is_available() and torch.cuda.get_device_capability()[0] < 8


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


def warn_of_reference_loop(family: dict[str, Any]) -> None:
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
