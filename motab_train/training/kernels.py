"""Which attention and loss kernels the trainer uses."""

import importlib
import logging
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

from motab_train.config.settings import Recipe, TrainSettings
from motab_train.errors import UserError
from motab_train.training.reference import longest_window

if TYPE_CHECKING:
    from transformers import PreTrainedModel

log = logging.getLogger(__name__)

_FLASH_HEAD_SIZE = 256  # the widest that FlashAttention-2 takes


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
    """The fastest that the recipe and the machine allow. `fit_kernels` considers the student."""
    # Neither FlashAttention-2 nor Triton supports an older GPU.
    recent_gpu = cuda and not _before_ampere()
    liger = recent_gpu if settings.liger is None else settings.liger
    if liger and not (cuda and find_spec("liger_kernel")):
        raise UserError("Liger needs a GPU and the liger-kernel package. Set train.liger=false.")
    can_flash = recent_gpu and dtype == "bfloat16"
    if settings.attention == "flash_attention_2" and not can_flash:
        raise UserError(
            "FlashAttention-2 needs a GPU and bfloat16, with compute capability 8 or more. "
            "Set train.attention=sdpa."
        )
    if settings.attention == "sdpa" or not can_flash:
        return Kernels("sdpa", liger)
    if find_spec("flash_attn") and settings.sequence_parallel == 1:
        return Kernels("flash_attn", liger)
    # flash-attn has no wheel for every torch, and PyTorch ships the same algorithm. Sequence
    # parallelism is also built around PyTorch's.
    return Kernels("torch_flash", liger)


def _before_ampere() -> bool:
    import torch

    return torch.cuda.is_available() and torch.cuda.get_device_capability()[0] < 8


def fit_kernels(
    kernels: Kernels, recipe: Recipe, lm: "PreTrainedModel", changes_logits: bool
) -> Kernels:
    """Gives up a kernel that cannot serve this student, or refuses if the recipe asked for it."""
    reason = _against_flash(kernels, lm, recipe.max_length)
    if reason:
        if recipe.train.attention != "auto":
            raise UserError(f"FlashAttention-2 is no use here: {reason}. Set train.attention=sdpa.")
        log.info("Training with SDPA, not FlashAttention-2: %s.", reason)
        kernels = replace(kernels, attention="sdpa")

    reason = _against_liger(lm, changes_logits) if kernels.liger else None
    if reason:
        if recipe.train.liger:
            raise UserError(f"Liger is no use here: {reason}. Set train.liger=false.")
        log.info("Training without Liger: %s.", reason)
        kernels = replace(kernels, liger=False)
    return kernels


def _against_flash(kernels: Kernels, lm: "PreTrainedModel", max_length: int) -> str | None:
    if kernels.attention == "sdpa":
        return None
    widest_head = max(vars(module).get("head_dim") or 0 for module in lm.modules())
    if widest_head > _FLASH_HEAD_SIZE:
        return f"the student has heads wider than {_FLASH_HEAD_SIZE}"
    if kernels.attention == "torch_flash" and longest_window(lm.config, max_length):
        return "the student has a sliding window, which needs flash-attn and unsplit packs"
    return None


def _against_liger(lm: "PreTrainedModel", changes_logits: bool) -> str | None:
    from liger_kernel.transformers.monkey_patch import MODEL_TYPE_TO_APPLY_LIGER_FN

    rope = getattr(lm.config.get_text_config(), "rope_parameters", None) or {}
    if lm.config.model_type not in MODEL_TYPE_TO_APPLY_LIGER_FN:
        return f"it has no {lm.config.model_type} layers"
    if changes_logits:
        return "the student changes its logits after the output layer"
    if rope.get("partial_rotary_factor", 1) != 1:
        return "the student rotates only part of each head"
    return None


def apply_liger(lm: "PreTrainedModel") -> None:
    from liger_kernel.transformers import _apply_liger_kernel_to_instance

    _apply_liger_kernel_to_instance(lm, cross_entropy=False, fused_linear_cross_entropy=False)


def warn_of_reference_loop(family_globals: dict[str, object]) -> None:
    """Warns if linear attention lacks its fast kernels, which transformers says only in the log.

    `family_globals` is the namespace of the module that defines the model.
    """
    if "torch_chunk_gated_delta_rule" not in family_globals:
        return
    try:
        importlib.import_module("fla.ops.gated_delta_rule")
    except Exception as error:  # transformers falls back on any failure
        log.warning(
            "This student's linear attention trains through a slow reference loop, which can "
            "take minutes for one long sample (%s). On a GPU, run "
            "`pip install flash-linear-attention`.",
            error,
        )
