"""The student's tensors as its source stores them, which is also how vLLM reads them.

transformers renames tensors as it loads them, and stacks a layer's experts into one. Every reach
into the private record of that is here.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    rename_source_key,
    revert_weight_conversion,
)

from motab_train.errors import UserError


class Layout:
    def __init__(self, lm: Any, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """`shapes` are the source's. Refuses a model that could not be written back."""
        self._lm = lm
        self._tensors: dict[str, torch.Tensor] = lm.state_dict(keep_vars=True)
        self._origins: dict[str, list[str]] = defaultdict(list)
        self._converted: set[str] = set()
        renamings, converters = (
            [step for step in lm._weight_conversions if isinstance(step, kind)]
            for kind in (WeightRenaming, WeightConverter)
        )
        for stored in sorted(shapes):
            name, converter = rename_source_key(
                stored, renamings, converters, lm.base_model_prefix, self._tensors
            )
            if name not in self._tensors:
                name, converter = stored, None
            if name in self._tensors:
                self._origins[name].append(stored)
                if converter is not None:
                    self._converted.add(name)
        self._check(shapes)
        self.parameter_names = {
            stored
            for name, origins in self._origins.items()
            if isinstance(self._tensors[name], torch.nn.Parameter)
            for stored in origins
        }

    def _check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        found = {id(self._tensors[name]) for name in self._origins}
        for name, parameter in self._lm.named_parameters():
            if id(parameter) not in found:
                raise UserError(
                    f"student.model has no tensor of its own for {name}, so the student could "
                    "not be exported or synced. Name a complete, unquantised checkpoint."
                )
        for name in self._converted:
            pieces = self.as_stored(name, torch.empty_like(self._tensors[name], device="meta"))
            if {k: t.shape for k, t in pieces} != {k: shapes[k] for k in self._origins[name]}:
                raise UserError(
                    f"transformers cannot write {name} back as student.model stores it. Load the "
                    "model, save it with save_pretrained, and name that folder."
                )

    def tensors(self, with_tied: bool) -> Iterator[tuple[str, torch.Tensor]]:
        """Parameters and stored buffers, by the names that they have in transformers."""
        stored = {id(self._tensors[name]) for name in self._origins}
        seen: set[int] = set()
        for name, tensor in self._tensors.items():
            first = name in self._origins and id(tensor) not in seen
            if first or (with_tied and id(tensor) in stored):
                seen.add(id(tensor))
                yield name, tensor

    def as_stored(self, name: str, tensor: torch.Tensor) -> list[tuple[str, torch.Tensor]]:
        if name in self._converted:
            return list(revert_weight_conversion(self._lm, {name: tensor}).items())
        return [(stored, tensor) for stored in self._origins.get(name, [name])]
