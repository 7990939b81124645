"""A PEFT adapter on the student, and its merger into whole weights."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch.nn.functional import linear
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from motab_train.config.settings import LoraSettings
from motab_train.errors import UserError

if TYPE_CHECKING:
    from peft.tuners.lora import LoraLayer

_Gather = Callable[[torch.nn.Parameter], torch.Tensor]
_NAME = "default"  # PEFT can hold several adapters, by name
_FILE = "adapter_model.safetensors"


class Adapter:
    def __init__(
        self,
        lm: PreTrainedModel,
        settings: LoraSettings,
        seed: int,
        source: str,
        revision: str | None,
    ) -> None:
        """Freezes `lm`, and adapts each of its linear layers but the output layer."""
        from peft import LoraConfig, inject_adapter_in_model

        targets = {
            name: module
            for name, module in lm.named_modules()
            if isinstance(module, torch.nn.Linear | Conv1D)
            and module is not lm.get_output_embeddings()
        }
        # Patterns for whole paths, with any number for the layer's. The last names would not do,
        # since a vision tower's layers have them too.
        paths = {re.sub(r"\\\.\d+\\\.", r"\\.\\d+\\.", re.escape(name)) for name in targets}
        self.config = LoraConfig(
            r=settings.rank,
            lora_alpha=settings.alpha,
            target_modules="|".join(sorted(paths)),
            fan_in_fan_out=all(isinstance(module, Conv1D) for module in targets.values()),
            task_type="CAUSAL_LM",
            base_model_name_or_path=source,
            revision=revision,
        )
        with torch.random.fork_rng(devices=[]):  # PEFT draws on the host, whatever the device
            torch.default_generator.manual_seed(seed)
            inject_adapter_in_model(self.config, lm, _NAME)
        self._layers = {name: lm.get_submodule(name) for name in targets}
        self._by_weight = {id(targets[name].weight): self._layers[name] for name in targets}

    def merged(self, parameter: torch.nn.Parameter, gather: _Gather) -> torch.Tensor:
        """The whole weight with its update, which is added in float32 and rounded once."""
        weight = gather(parameter)
        layer = self._by_weight.get(id(parameter))
        if layer is None:
            return weight
        down = gather(layer.lora_A[_NAME].weight)
        up = gather(layer.lora_B[_NAME].weight)
        return _merge(layer, weight, down, up)

    @contextmanager
    def as_merged(self) -> Iterator[None]:
        """Computes with the merged weights, in which bfloat16 may have rounded an update away."""
        weights: dict[torch.nn.Module, torch.Tensor] = {}
        biases: dict[torch.nn.Module, torch.Tensor] = {}

        def keep(part: torch.nn.Module, *_: object) -> None:
            """ZeRO-3 has a weight only while its module runs."""
            weights[part] = part.weight.detach().clone()
            if part.bias is not None:
                biases[part] = part.bias.detach().clone()

        def compute_again(
            layer: "LoraLayer", inputs: tuple[torch.Tensor, ...], output: torch.Tensor
        ) -> torch.Tensor:
            weight, down, up = [weights.pop(part) for part in _parts(layer)]
            bias = biases.pop(layer.base_layer, None)
            weight = _merge(layer, weight, down, up)
            return linear(inputs[0], weight.T if layer.fan_in_fan_out else weight, bias)

        with ExitStack() as hooks:
            for layer in self._layers.values():
                hooks.enter_context(layer.register_forward_hook(compute_again))
                for part in _parts(layer):
                    hooks.enter_context(part.register_forward_hook(keep, prepend=True))
            yield

    def tensors(self, gather: _Gather) -> dict[str, torch.Tensor]:
        """The adapter alone, under the names of PEFT's files. Every rank must call this."""
        return {name: gather(weight).cpu() for name, weight in self._weights().items()}

    def save(self, tensors: dict[str, torch.Tensor], folder: Path) -> None:
        self.config.save_pretrained(str(folder))
        save_file(tensors, folder / _FILE, metadata={"format": "pt"})

    def read(self, folder: Path) -> Iterator[tuple[torch.nn.Parameter, torch.Tensor]]:
        """Each of the adapter's parameters, with the value that `save` wrote for it."""
        try:
            with safe_open(folder / _FILE, framework="pt") as file:
                for name, weight in self._weights().items():
                    yield weight, file.get_tensor(name)
        except (SafetensorError, FileNotFoundError) as error:
            raise UserError(f"{folder / _FILE} cannot be read ({error}). Restore it.") from None

    def _weights(self) -> dict[str, torch.nn.Parameter]:
        return {
            f"base_model.model.{name}.{part}.weight": getattr(layer, part)[_NAME].weight
            for name, layer in self._layers.items()
            for part in ("lora_A", "lora_B")
        }


def _parts(layer: "LoraLayer") -> tuple[torch.nn.Module, ...]:
    return layer.base_layer, layer.lora_A[_NAME], layer.lora_B[_NAME]


def _merge(
    layer: "LoraLayer", weight: torch.Tensor, down: torch.Tensor, up: torch.Tensor
) -> torch.Tensor:
    left, right = (down.T, up.T) if layer.fan_in_fan_out else (up, down)
    merged = weight.float().addmm(left.float(), right.float(), alpha=layer.scaling[_NAME])
    return merged.to(weight.dtype)
