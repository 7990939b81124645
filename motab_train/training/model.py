"""The student as the trainer sees it: a pack goes in, and a loss comes out."""

import sys
from collections.abc import Callable
from itertools import accumulate
from types import MethodType

import torch
from transformers import GradientCheckpointingLayer, PreTrainedConfig, PreTrainedModel

from motab_train.config.hf_overrides import auto_class, overridden, read_config
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.training import attention
from motab_train.training.export_configs import check_overrides
from motab_train.training.families import (
    DataFlow,
    LongRope,
    find_logit_transform,
    refuse_dynamic_rope,
    trace_data_flow,
)
from motab_train.training.kernels import Kernels, apply_liger, fit_kernels, warn_of_reference_loop
from motab_train.training.lora import Adapter
from motab_train.training.reference import Reference
from motab_train.training.samples import Batch
from motab_train.training.sequence_parallel import Split
from motab_train.training.source import Layout, SourceModel

# Takes the output layer, the hidden states at a batch's `rows`, and the batch. See `loss`.
LossFunction = Callable[[torch.nn.Linear, torch.Tensor, Batch], torch.Tensor]


class PackedModel(torch.nn.Module):
    """A transformers model, `lm`, that runs on samples laid end to end."""

    def forward(
        self, batch: Batch, loss_function: LossFunction, split: Split | None = None
    ) -> torch.Tensor:
        """The batch's summed loss. With `split`, that of this rank's stretch of the pack."""
        first_position = 0
        if split:
            hidden = self._hidden_states(batch.ids, batch.lengths, split)
            first_position = split.stretch(len(batch.ids)).start
            batch = split.own_rows(batch)
        elif self.packable:
            hidden = self._hidden_states(batch.ids, batch.lengths)
        else:
            samples = batch.ids.split(batch.lengths)
            hidden = torch.cat([self._hidden_states(ids, [len(ids)]) for ids in samples])
        output_layer = self.lm.get_output_embeddings()  # its forward is `_apply_loss`
        return output_layer(hidden[batch.rows - first_position], loss_function, batch)

    def _hidden_states(
        self, ids: torch.Tensor, lengths: list[int], split: Split | None = None
    ) -> torch.Tensor:
        """Runs the trunk. Positions restart at each sample, and attention stays within it."""
        stretch = slice(None)
        for_attention = {}
        if split:
            stretch = split.stretch(len(ids))
            for_attention["split"] = split
            padding = -len(ids) % split.size
            if padding:  # a sample of its own, with no loss
                ids = torch.cat([ids, ids.new_zeros(padding)])
                lengths = [*lengths, padding]
        positions = torch.cat([torch.arange(length) for length in lengths]).to(ids.device)
        boundaries = torch.tensor([0, *accumulate(lengths)], dtype=torch.int32, device=ids.device)
        output = self.trunk(
            input_ids=ids[None, stretch],
            position_ids=positions[None, stretch],
            use_cache=False,
            cu_seq_lens_q=boundaries,
            cu_seq_lens_k=boundaries,
            max_length_q=max(lengths),
            max_length_k=max(lengths),
            **for_attention,
        )
        return output.last_hidden_state[0]

    @property
    def trunk(self) -> PreTrainedModel:
        """The text model without its output layer."""
        text_only = self.lm.config.get_text_config() is self.lm.config
        return self.lm.base_model if text_only else self.lm.get_decoder()

    def __init__(self, recipe: Recipe, dtype: str, kernels: Kernels, device: torch.device) -> None:
        """Loads the student, and gives up any of `kernels` that does not suit it."""
        super().__init__()
        overrides = recipe.student.hf_overrides
        self.source_config = read_config(recipe.student.model, recipe.trust_remote_code)
        self.lm = _load(recipe, overridden(self.source_config, overrides), dtype).to(device)
        self.source = SourceModel(recipe.student.model)
        if overrides:
            check_overrides(self.source.folder / "config.json", self.source_config, overrides)
        self.reference = Reference.of(self.lm, recipe.max_length)  # before any change below

        _disable_dropout(self.lm)
        refuse_dynamic_rope(self.trunk, recipe.max_length)
        self.long_rope = LongRope(self.trunk)
        output_layer = self.lm.get_output_embeddings()
        output_layer.logit_transform = find_logit_transform(self.lm)
        changes_logits = output_layer.logit_transform is not None
        self.kernels = fit_kernels(kernels, recipe, self.lm, changes_logits)
        self.trunk.set_attn_implementation(attention.IMPLEMENTATIONS[self.kernels.attention])
        data_flow = self._trace_data_flow()
        self.packable = data_flow.packable

        self._family_globals = vars(sys.modules[type(self.trunk).__module__])
        self._unpatched_globals = dict(self._family_globals)
        warn_of_reference_loop(self._family_globals)
        if self.kernels.liger:
            apply_liger(self.lm)

        self._drop_towers()
        self.layout = Layout(self.lm, self.source.shapes)
        self.adapter = None
        if recipe.train.lora:
            base, revision = self.source.hub_snapshot() or (recipe.student.model, None)
            self.adapter = Adapter(self.lm, recipe.train.lora, recipe.seed, base, revision)
        if recipe.train.gradient_checkpointing:
            _recompute_activations(self.lm, data_flow)
        output_layer.forward = MethodType(_apply_loss, output_layer)

    def close(self) -> None:
        """Undoes Liger's patches to the family's code, which the next model would inherit."""
        self._family_globals.update(self._unpatched_globals)

    def _trace_data_flow(self) -> DataFlow:
        try:
            return trace_data_flow(self.lm, self._hidden_states)
        except (AttributeError, TypeError) as error:
            raise UserError(
                f"student.model: the family '{self.lm.config.model_type}' cannot be trained, since "
                f"its decoder does not run on packed samples ({error}). It may serve as a teacher."
            ) from error

    def _drop_towers(self) -> None:
        """Text never reaches a vision or audio tower. The export takes theirs from the source."""
        base, trunk = self.lm.base_model, self.trunk
        if trunk is base:
            return
        for name, child in list(base.named_children()):
            if trunk not in child.modules():
                setattr(base, name, None)


def _apply_loss(
    output_layer: torch.nn.Linear, hidden: torch.Tensor, loss_function: LossFunction, batch: Batch
) -> torch.Tensor:
    """ZeRO-3 gathers a weight only while its own module runs, so the loss must run in there."""
    return loss_function(output_layer, hidden, batch)


def _load(recipe: Recipe, config: PreTrainedConfig, dtype: str) -> PreTrainedModel:
    # transformers' own SDPA leaves out a soft cap on attention.
    capped = getattr(config.get_text_config(), "attn_logit_softcapping", None)
    return auto_class(config).from_pretrained(
        recipe.student.model,
        config=config,
        dtype=getattr(torch, dtype),
        attn_implementation="eager" if capped else None,
        trust_remote_code=recipe.trust_remote_code,
    )


def _recompute_activations(lm: PreTrainedModel, data_flow: DataFlow) -> None:
    if data_flow.layers_share_tensors:
        # Reentrant checkpointing drops the gradient of whatever a layer is given by keyword. The
        # other kind's determinism check would compare shapes with parameters that ZeRO-3 has freed.
        lm.gradient_checkpointing_enable({"use_reentrant": False, "determinism_check": "none"})
    else:
        lm.gradient_checkpointing_enable({"use_reentrant": True})
    layers = [module for module in lm.modules() if isinstance(module, GradientCheckpointingLayer)]
    if layers:  # the last layer's activations would be computed again at once, so they are kept
        layers[-1].gradient_checkpointing = False


def _disable_dropout(model: torch.nn.Module) -> None:
    """Dropout would make a step depend on the number of ranks, and a resumed run differ."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name in ("attention_dropout", "jitter_noise", "input_jitter_noise"):
            if isinstance(getattr(module, name, None), float):
                setattr(module, name, 0.0)
