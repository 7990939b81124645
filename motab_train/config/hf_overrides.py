"""vLLM's `hf_overrides`, with one meaning for the engine, the trainer and the export."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

from motab_train.config.settings import FreeForm
from motab_train.errors import UserError

if TYPE_CHECKING:
    from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, PreTrainedConfig

ROPE_KEYS = ("rope_parameters", "rope_scaling")  # two names of one setting
_ROPE_BASICS = ("rope_theta", "partial_rotary_factor")


def read_config(model: str, trust_remote_code: bool) -> PreTrainedConfig:
    from transformers import AutoConfig

    return AutoConfig.from_pretrained(model, trust_remote_code=trust_remote_code)


def auto_class(
    config: PreTrainedConfig,
) -> type[AutoModelForCausalLM | AutoModelForImageTextToText]:
    """What loads the model. transformers has Mistral 3 only as a model of images and text."""
    from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

    remote_classes = getattr(config, "auto_map", ())
    for kind in (AutoModelForCausalLM, AutoModelForImageTextToText):
        if type(config) in kind._model_mapping or kind.__name__ in remote_classes:
            return kind
    raise UserError(f"transformers has no decoder for '{config.model_type}'. Name another model.")


def is_config(value: object) -> TypeGuard[PreTrainedConfig]:
    return hasattr(value, "get_text_config")


def completed(config: PreTrainedConfig, overrides: Mapping[str, Any]) -> FreeForm:
    """The overrides with RoPE's settings spelt out in full.

    vLLM replaces those settings whole. YaRN as model cards give it would therefore lose the
    model's `rope_theta`, and a `rope_theta` by itself would be ignored.
    """
    result = copy.deepcopy(dict(overrides))
    for key, value in overrides.items():
        inner = getattr(config, key, None)
        if isinstance(value, dict) and is_config(inner):
            result[key] = completed(inner, value)
    basics = {key: overrides[key] for key in _ROPE_BASICS if key in overrides}
    named = [key for key in ROPE_KEYS if key in overrides]
    if not (basics or named):
        return result
    own = getattr(config, "rope_parameters", None)
    if not own:
        where = " Put them under text_config." if config.get_text_config() is not config else ""
        raise UserError(f"hf_overrides: {config.model_type} has no RoPE settings there.{where}")
    asked = own
    if named:
        asked = overrides[named[0]] or {}
    is_by_layer = all(isinstance(value, dict) for value in own.values())
    if is_by_layer:
        if basics or not asked or asked.keys() - own.keys():
            raise UserError(
                f"hf_overrides: {config.model_type} has RoPE settings for each kind of layer. "
                f"Give them under rope_parameters, by the names {' and '.join(own)}."
            )
        whole = own | {kind: _rope(own[kind], value) for kind, value in asked.items()}
    else:
        whole = _rope(own, asked | basics)
    return result | dict.fromkeys(named or ROPE_KEYS[:1], whole)


def _rope(own: FreeForm, asked: FreeForm) -> FreeForm:
    kept = {key: own[key] for key in own if key in _ROPE_BASICS or key.startswith("mrope_")}
    return kept | {"rope_type": asked.get("type", "default")} | asked


def overridden(config: PreTrainedConfig, overrides: Mapping[str, Any]) -> PreTrainedConfig:
    """A copy of a transformers config, changed as vLLM changes its own."""
    config = copy.deepcopy(config)
    _apply(config, completed(config, overrides))
    return config


def _apply(config: PreTrainedConfig, overrides: Mapping[str, Any]) -> None:
    for key, value in overrides.items():
        inner = getattr(config, key, None)
        if isinstance(value, dict) and is_config(inner):
            _apply(inner, value)
        else:
            setattr(config, key, value)
    if overrides.keys() & ROPE_KEYS:
        config.standardize_rope_params()
