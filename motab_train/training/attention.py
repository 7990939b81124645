"""SDPA on each sample of a pack by itself, so that memory is linear in the pack's length."""

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface

from motab_train.errors import UserError

# Our names for attention kernels, and the names under which transformers knows them.
IMPLEMENTATIONS = {
    "sdpa": "motab_per_sample",
    "torch_flash": "motab_per_sample_fa2",  # transformers treats names with "flash" as its own
    "flash_attn": "flash_attention_2",
}
QUERY_BLOCK = 1024


@dataclass(frozen=True)
class Window:
    """Stands for a layer's mask, which is the only place where some models state their window."""

    size: int


def _describe_mask(local_size: int | None = None, **others: Any) -> Window | None:
    return None if local_size is None else Window(local_size)


def _attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, window: int | None, scale: float | None
) -> torch.Tensor:
    """One sample. Under a window each block of queries meets only the keys that it can see."""
    length = q.shape[2]
    if window is None or length <= window:
        return scaled_dot_product_attention(q, k, v, is_causal=True, scale=scale)
    outputs, masks = [], {}
    for start in range(0, length, QUERY_BLOCK):
        first, stop = max(0, start - window), min(length, start + QUERY_BLOCK)
        shape, lead = (stop - start, stop - first), start - first
        if shape not in masks:
            seen = q.new_ones(shape, dtype=torch.bool).tril(lead).triu(lead + 1 - window)
            masks[shape] = q.new_zeros(shape).masked_fill_(~seen, -torch.inf)
        block = q[:, :, start:stop], k[:, :, first:stop], v[:, :, first:stop]
        outputs.append(scaled_dot_product_attention(*block, masks[shape], scale=scale))
    return torch.cat(outputs, dim=2)


def attend_per_sample(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: Window | None,
    *,
    cu_seq_lens_q: torch.Tensor,
    scaling: float | None = None,
    sliding_window: int | None = None,
    **others: Any,
) -> tuple[torch.Tensor, None]:
    if others.get("softcap") is not None or others.get("s_aux") is not None:
        raise UserError(
            "This student's attention has soft caps or sinks, which SDPA lacks. "
            "It needs a GPU and the flash-attn package."
        )
    if split := others.pop("split", None):  # these tokens are only a stretch of the pack
        layout = dict(cu_seq_lens_q=cu_seq_lens_q, scaling=scaling, sliding_window=sliding_window)
        return split.attend(attend_per_sample, module, query, key, value, attention_mask, **layout)
    groups = query.shape[1] // key.shape[1]
    if groups > 1:  # `enable_gqa` would rule out the memory-efficient kernel on a GPU
        key, value = key.repeat_interleave(groups, 1), value.repeat_interleave(groups, 1)
    lengths = cu_seq_lens_q.diff().tolist()
    window = attention_mask.size if attention_mask else sliding_window
    outputs = [
        _attend(q, k, v, window, scaling).transpose(1, 2)
        for q, k, v in zip(*(t.split(lengths, dim=2) for t in (query, key, value)), strict=True)
    ]
    return torch.cat(outputs, dim=1), None


def _attend_with_flash(*args: Any, **kwargs: Any) -> tuple[torch.Tensor, None]:
    """Allows no other kernel, so that a slower one is never used unannounced."""
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return attend_per_sample(*args, **kwargs)


AttentionInterface.register(IMPLEMENTATIONS["sdpa"], attend_per_sample)
AttentionInterface.register(IMPLEMENTATIONS["torch_flash"], _attend_with_flash)
AttentionMaskInterface.register(IMPLEMENTATIONS["sdpa"], _describe_mask)
AttentionMaskInterface.register(IMPLEMENTATIONS["torch_flash"], _describe_mask)
