"""SDPA on each sample of a pack by itself, so that memory is linear in the pack's length.

Importing this module registers it with transformers.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface

from motab_train.errors import UserError
from motab_train.training.sequence_parallel import Split

# Our names for attention kernels, and the names under which transformers knows them.
IMPLEMENTATIONS = {
    "sdpa": "motab_per_sample",
    "torch_flash": "motab_per_sample_fa2",  # transformers treats names with "flash" as its own
    "flash_attn": "flash_attention_2",
}
QUERY_BLOCK = 1024  # how many queries attend at a time under a sliding window


@dataclass(frozen=True)
class _Window:
    """Stands for a layer's mask, which is the only place where some models state their window."""

    size: int


def attend_per_sample(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: _Window | None,
    *,
    cu_seq_lens_q: torch.Tensor,
    scaling: float | None = None,
    sliding_window: int | None = None,
    split: Split | None = None,
    **others: object,
) -> tuple[torch.Tensor, None]:
    """Has the signature that transformers gives attention. `cu_seq_lens_q` bounds the samples."""
    if others.get("softcap") is not None or others.get("s_aux") is not None:
        raise UserError(
            "This student's attention has soft caps or sinks, which SDPA lacks. "
            "It needs a GPU and the flash-attn package."
        )
    if split:  # these tokens are only a stretch of the pack
        layout = dict(cu_seq_lens_q=cu_seq_lens_q, scaling=scaling, sliding_window=sliding_window)
        return split.attend(attend_per_sample, module, query, key, value, attention_mask, **layout)

    groups = query.shape[1] // key.shape[1]
    if groups > 1:  # `enable_gqa` would rule out the memory-efficient kernel on a GPU
        key = key.repeat_interleave(groups, 1)
        value = value.repeat_interleave(groups, 1)
    lengths = cu_seq_lens_q.diff().tolist()
    window = attention_mask.size if attention_mask else sliding_window
    queries = query.split(lengths, dim=2)
    keys = key.split(lengths, dim=2)
    values = value.split(lengths, dim=2)
    outputs = []
    for q, k, v in zip(queries, keys, values, strict=True):
        outputs.append(_attend(q, k, v, window, scaling).transpose(1, 2))
    return torch.cat(outputs, dim=1), None


def _attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, window: int | None, scale: float | None
) -> torch.Tensor:
    """One sample. Under a window each block of queries meets only the keys that it can see."""
    length = q.shape[2]
    if window is None or length <= window:
        return scaled_dot_product_attention(q, k, v, is_causal=True, scale=scale)
    outputs = []
    masks = {}  # by shape, which most blocks share
    for start in range(0, length, QUERY_BLOCK):
        stop = min(length, start + QUERY_BLOCK)
        first_key = max(0, start - window)
        shape = (stop - start, stop - first_key)
        if shape not in masks:
            diagonal = start - first_key
            visible = q.new_ones(shape, dtype=torch.bool).tril(diagonal).triu(diagonal + 1 - window)
            masks[shape] = q.new_zeros(shape).masked_fill_(~visible, -torch.inf)
        queries = q[:, :, start:stop]
        keys = k[:, :, first_key:stop]
        values = v[:, :, first_key:stop]
        output = scaled_dot_product_attention(queries, keys, values, masks[shape], scale=scale)
        outputs.append(output)
    return torch.cat(outputs, dim=2)


def _attend_with_flash(*args: Any, **kwargs: Any) -> tuple[torch.Tensor, None]:
    """Allows no other kernel, so that a slower one is never used unannounced."""
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return attend_per_sample(*args, **kwargs)


def _describe_mask(local_size: int | None = None, **others: object) -> _Window | None:
    """Takes the place of transformers' mask builder, whose mask is quadratic in the pack."""
    return None if local_size is None else _Window(local_size)


AttentionInterface.register(IMPLEMENTATIONS["sdpa"], attend_per_sample)
AttentionInterface.register(IMPLEMENTATIONS["torch_flash"], _attend_with_flash)
AttentionMaskInterface.register(IMPLEMENTATIONS["sdpa"], _describe_mask)
AttentionMaskInterface.register(IMPLEMENTATIONS["torch_flash"], _describe_mask)
