"""The student as the trainer sees it: a pack goes in, and a loss comes out."""

import sys
from collections.abc import Callable
from itertools import accumulate
from types import MethodType
from typing import Any

import torch
from transformers import (
    GradientCheckpointingLayer,
)

from motab_train.config.hf_overrides import auto_class, overridden, read_config
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.training import attention
from motab_train.training.export_configs import check_overrides
from motab_train.training.families import (
    LongRope,
    Traits,
    find_tail,
    find_traits,
    refuse_dynamic_rope,
)
from motab_train.training.kernels import Kernels, apply_liger, fit_kernels, warn_of_reference_loop
from motab_train.training.lora import Adapter
from motab_train.training.reference import Reference
from motab_train.training.samples import Batch
from motab_train.training.sequence_parallel import Split
from motab_train.training.source import Layout, Source

Head = Callable[[torch.nn.Module, torch.Tensor, Batch], torch.Tensor]


def _run_head(
    layer: torch.nn.Module, hidden: torch.Tensor, head: Head, batch: Batch
) -> torch.Tensor:
    return head(layer, hidden, batch)


class PackedModel(torch.nn.Module):
    def __init__(
        self, recipe: Recipe, dtype: str, kernels: Kernels, device: torch.device | None = None
    ) -> None:
        super().__init__()
        name, overrides = recipe.student.model, recipe.student.hf_overrides
        self.source_config = read_config(name, recipe.trust_remote_code)
        device = device or torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.lm = _load(recipe, overridden(self.source_config, overrides), dtype).to(device)
        self.source = Source(name)
        if overrides:
            check_overrides(self.source.folder / "config.json", self.source_config, overrides)
        self.stock = Reference.of(self.lm, recipe.max_length)

        _disable_dropout(self.lm)
        refuse_dynamic_rope(self.trunk, recipe.max_length)
        self.long_rope = LongRope(self.trunk)
        layer = self.lm.get_output_embeddings()
        layer.tail = find_tail(self.lm)
        self.kernels = fit_kernels(kernels, recipe, self.lm, has_tail=layer.tail is not None)
        self.trunk.set_attn_implementation(attention.IMPLEMENTATIONS[self.kernels.attention])
        try:
            self.traits = find_traits(self.lm, self._hidden)
        except (AttributeError, TypeError) as error:
            raise UserError(
                f"student.model: the family '{self.lm.config.model_type}' cannot be trained, since "
                f"its decoder does not run on packed samples ({error}). It may serve as a teacher."
            ) from error
        self._family = vars(sys.modules[type(self.trunk).__module__])
        self._unpatched = dict(self._family)
        warn_of_reference_loop(self._family)
        if self.kernels.liger:
            apply_liger(self.lm)

        self._drop_towers()
        self.layout = Layout(self.lm, self.source.shapes)
        lora = recipe.train.lora
        base, revision = self.source._on_hub() or (name, None)
        self.adapter = Adapter(self.lm, lora, recipe.seed, base, revision) if lora else None
        if recipe.train.gradient_checkpointing:
            _recompute_activations(self.lm, self.traits)
        # ZeRO-3 gathers a weight only while its own module runs, so the loss must run in there.
        layer.forward = MethodType(_run_head, layer)

    def close(self) -> None:
        """Liger patches the family's code, which the next model of this process would inherit."""
        self._family.update(self._unpatched)

    @property
    def trunk(self) -> Any:
        """The text model without its output layer."""
        text_only = self.lm.config.get_text_config() is self.lm.config
        return self.lm.base_model if text_only else self.lm.get_decoder()

    def forward(self, batch: Batch, head: Head, split: Split | None = None) -> torch.Tensor:
        """With `split`, the result covers only this rank's stretch of the pack."""
        first = 0
        if split:
            hidden = self._hidden(batch.ids, batch.lengths, split)
            batch, first = split.own_rows(batch), split.stretch(len(batch.ids)).start
        elif self.traits.packable:
            hidden = self._hidden(batch.ids, batch.lengths)
        else:
            hidden = torch.cat([self._hidden(s, [len(s)]) for s in batch.ids.split(batch.lengths)])
        return self.lm.get_output_embeddings()(hidden[batch.rows - first], head, batch)

    def _hidden(
        self, ids: torch.Tensor, lengths: list[int], split: Split | None = None
    ) -> torch.Tensor:
        own = split.stretch(len(ids)) if split else slice(None)
        if split and (padding := -len(ids) % split.size):  # a sample of its own, with no loss
            ids, lengths = torch.cat([ids, ids.new_zeros(padding)]), [*lengths, padding]
        positions = torch.cat([torch.arange(length) for length in lengths]).to(ids.device)
        edges = torch.tensor([0, *accumulate(lengths)], dtype=torch.int32, device=ids.device)
        return self.trunk(
            input_ids=ids[None, own],
            position_ids=positions[None, own],
            use_cache=False,
            cu_seq_lens_q=edges,
            cu_seq_lens_k=edges,
            max_length_q=max(lengths),
            max_length_k=max(lengths),
            **({"split": split} if split else {}),
        ).last_hidden_state[0]

    def _drop_towers(self) -> None:
        """Text never reaches a vision or audio tower. The export takes theirs from the source."""
        base, trunk = self.lm.base_model, self.trunk
        if trunk is not base:
            for name, child in list(base.named_children()):
                if trunk not in child.modules():
                    setattr(base, name, None)


def _load(recipe: Recipe, config: Any, dtype: str) -> Any:
    # transformers' own SDPA leaves out a soft cap on attention.
    capped = getattr(config.get_text_config(), "attn_logit_softcapping", None)
    return auto_class(config).from_pretrained(
        recipe.student.model,
        config=config,
        dtype=getattr(torch, dtype),
        attn_implementation="eager" if capped else None,
        trust_remote_code=recipe.trust_remote_code,
    )


def _recompute_activations(lm: Any, traits: Traits) -> None:
    # The reentrant kind drops the gradient of whatever a layer is not given by position. The
    # other would compare shapes with parameters that ZeRO-3 has freed.
    careful = {"use_reentrant": False, "determinism_check": "none"}
    lm.gradient_checkpointing_enable(careful if traits.side_channels else {"use_reentrant": True})
    # The last layer's values would be computed again at once, so they are kept instead.
    layers = [m for m in lm.modules() if isinstance(m, GradientCheckpointingLayer)]
    for last in layers[-1:]:
        last.gradient_checkpointing = False


def _disable_dropout(model: torch.nn.Module) -> None:
    """Dropout would make a step depend on the number of ranks, and a resumed run differ."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name in ("attention_dropout", "jitter_noise", "input_jitter_noise"):
            if isinstance(getattr(module, name, None), float):
                setattr(module, name, 0.0)
