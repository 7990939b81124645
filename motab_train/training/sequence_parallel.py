"""`train.sequence_parallel`: each of a group's ranks computes one stretch of the same pack.

Only attention looks beyond a token. There DeepSpeed's Ulysses trades a stretch of all the heads
for the whole pack of a few, and back.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist

from motab_train.errors import UserError
from motab_train.training.samples import Batch

_PLAIN_LAYERS = {"full_attention", "sliding_attention"}


def check_split(config: Any, ranks: int, size: int) -> None:
    """Refuses groups of `size` for a student with this transformers config."""
    if size == 1:
        return
    text = config.get_text_config()
    if reason := _against_family(text):
        raise refusal(reason)
    heads = text.num_attention_heads
    kv_heads = getattr(text, "num_key_value_heads", None) or heads
    working = [
        n
        for n in range(1, ranks + 1)
        if ranks % n == heads % n == 0 and 0 in (kv_heads % n, n % kv_heads)
    ]
    if size not in working:
        raise UserError(
            f"train.sequence_parallel={size} must divide the {ranks} rank(s) and the student's "
            f"{heads} heads, and divide or be a multiple of its {kv_heads} key-value heads. "
            f"These values work: {', '.join(map(str, working))}."
        )


def refusal(reason: str) -> UserError:
    return UserError(
        f"This student's packs cannot be split among ranks, because {reason}. "
        "Only train.sequence_parallel=1 works."
    )


def _against_family(text: Any) -> str | None:
    rope = getattr(text, "rope_parameters", None) or {}
    if other := set(getattr(text, "layer_types", None) or ()) - _PLAIN_LAYERS:
        return f"it has {min(other)} layers"
    if not getattr(text, "num_attention_heads", None):
        return "it has no attention heads"
    if rope.get("rope_type") == "longrope":
        return "its LongRoPE depends on the length of a whole sample"
    if getattr(text, "attn_logit_softcapping", None) or text.model_type == "gpt_oss":
        return "its attention has soft caps or sinks"
    if getattr(text, "kv_lora_rank", None):
        return "its keys and values differ in width"
    return None


@dataclass(frozen=True)
class Split:
    """This rank's place in its group."""

    group: Any
    size: int
    index: int

    def stretch(self, length: int) -> slice:
        """Of a pack of that length, once it is padded to a multiple of the group."""
        each = -(-length // self.size)
        return slice(self.index * each, (self.index + 1) * each)

    def own_rows(self, batch: Batch) -> Batch:
        """The batch with only the trained tokens that this rank predicts. There may be none."""
        stretch = self.stretch(len(batch.ids))
        own = (stretch.start <= batch.rows) & (batch.rows < stretch.stop)
        by_row = {name: getattr(batch, name) for name in ("rows", "top_ids", "top_logprobs")}
        return replace(batch, **{name: t[own] for name, t in by_row.items() if t is not None})

    def attend(
        self,
        attention: Callable[..., Any],
        module: torch.nn.Module,
        query: torch.Tensor,
        key: torch.Tensor,
        *args: Any,
        **kwargs: Any,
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
def _ulysses(attention: Any, group: Any, heads: int, head_size: int, kv_heads: int) -> Any:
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
