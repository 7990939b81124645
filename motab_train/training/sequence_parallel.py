"""`train.sequence_parallel`: each of a group's ranks computes one stretch of the same pack.

Only attention looks beyond a token. There DeepSpeed's Ulysses trades a stretch of all the heads
for the whole pack of a few, and back.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
import torch.distributed as dist

from motab_train.errors import UserError
from motab_train.training.samples import Batch

if TYPE_CHECKING:
    from deepspeed.runtime.sequence_parallel.ulysses_sp import UlyssesSPAttentionHF
    from transformers import PreTrainedConfig

_Attention = Callable[..., tuple[torch.Tensor, None]]
_PLAIN_LAYERS = {"full_attention", "sliding_attention"}


@dataclass(frozen=True)
class Split:
    """This rank's place in its group."""

    group: dist.ProcessGroup
    size: int
    index: int

    def stretch(self, length: int) -> slice:
        """This rank's tokens, once a pack of that length is padded to a multiple of the group."""
        each = math.ceil(length / self.size)
        return slice(self.index * each, (self.index + 1) * each)

    def own_rows(self, batch: Batch) -> Batch:
        """The batch with only the trained tokens that this rank predicts. There may be none."""
        stretch = self.stretch(len(batch.ids))
        own = (stretch.start <= batch.rows) & (batch.rows < stretch.stop)
        if batch.top_ids is None or batch.top_logprobs is None:
            return replace(batch, rows=batch.rows[own])
        return replace(
            batch,
            rows=batch.rows[own],
            top_ids=batch.top_ids[own],
            top_logprobs=batch.top_logprobs[own],
        )

    def attend(
        self,
        attention: _Attention,
        module: torch.nn.Module,
        query: torch.Tensor,
        key: torch.Tensor,
        *args: object,
        **kwargs: object,
    ) -> tuple[torch.Tensor, None]:
        """Runs `attention` on the whole pack. DeepSpeed's own registration would drop its mask."""
        _, heads, _, head_size = query.shape  # in some families these differ by layer
        ulysses = _ulysses(attention, self.group, heads, head_size, key.shape[1])
        # It insists on gathering positions, which not every family passes on, and we do not read.
        kwargs["position_ids"] = query.new_zeros(1, 1, dtype=torch.long)
        output, _ = ulysses(module, query, key, *args, **kwargs)
        return output.unflatten(-1, (heads, head_size)), None


@functools.cache
def split_among(size: int) -> Split:
    """Neighbouring ranks form a group. Every rank must call this; a process keeps its groups."""
    group, _ = dist.new_subgroups(size)
    return Split(group, size, dist.get_rank() % size)


@functools.cache
def _ulysses(
    attention: _Attention, group: dist.ProcessGroup, heads: int, head_size: int, kv_heads: int
) -> "UlyssesSPAttentionHF":
    from deepspeed.runtime.sequence_parallel.ulysses_sp import UlyssesSPAttentionHF

    return UlyssesSPAttentionHF(
        attention,
        batch_size=1,
        attn_head_count=heads,
        attn_head_size=head_size,
        kv_head_count=kv_heads,
        num_hidden_layers=1,  # read only in its debugging mode
        process_group=group,
        seq_length_is_variable=True,
    )


def check_split(config: "PreTrainedConfig", ranks: int, size: int) -> None:
    """Refuses groups of `size` for a student with this transformers config."""
    if size == 1:
        return
    text = config.get_text_config()
    reason = _against_family(text)
    if reason:
        raise cannot_split(reason)
    heads = text.num_attention_heads
    kv_heads = getattr(text, "num_key_value_heads", None) or heads

    def works(group: int) -> bool:
        suits_kv_heads = kv_heads % group == 0 or group % kv_heads == 0
        return ranks % group == 0 and heads % group == 0 and suits_kv_heads

    working = [group for group in range(1, ranks + 1) if works(group)]
    if size not in working:
        raise UserError(
            f"train.sequence_parallel={size} must divide the {ranks} rank(s) and the student's "
            f"{heads} heads, and divide or be a multiple of its {kv_heads} key-value heads. "
            f"These values work: {', '.join(map(str, working))}."
        )


def cannot_split(reason: str) -> UserError:
    return UserError(
        f"This student's packs cannot be split among ranks, because {reason}. "
        "Only train.sequence_parallel=1 works."
    )


def _against_family(text: "PreTrainedConfig") -> str | None:
    rope = getattr(text, "rope_parameters", None) or {}
    layer_types = getattr(text, "layer_types", None) or ()
    unusual = set(layer_types) - _PLAIN_LAYERS
    if unusual:
        return f"it has {min(unusual)} layers"
    if not getattr(text, "num_attention_heads", None):
        return "it has no attention heads"
    if rope.get("rope_type") == "longrope":
        return "its LongRoPE depends on the length of a whole sample"
    if getattr(text, "attn_logit_softcapping", None) or text.model_type == "gpt_oss":
        return "its attention has soft caps or sinks"
    if getattr(text, "kv_lora_rank", None):
        return "its keys and values differ in width"
    return None
