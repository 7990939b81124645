"""How long a model's context is. vLLM refuses any longer one, so this follows its rules."""

import logging
from collections.abc import Mapping
from typing import Any

from motab_train.errors import UserError

logger = logging.getLogger(__name__)

_LENGTH_KEYS = (
    *("max_position_embeddings", "n_positions", "max_seq_len", "seq_length"),
    *("max_sequence_length", "max_seq_length", "seq_len"),
)
# With these kinds of RoPE, the config's length is taken to be the extended one already.
_COUNTED = ("su", "longrope", "llama3", "yarn", "deepseek_yarn", "deepseek_llama_scaling")


def override_config(config: Any, overrides: Mapping[str, Any]) -> None:
    """As `hf_overrides` does: a nested config is merged into, and any other value replaced."""
    for key, value in overrides.items():
        present = getattr(config, key, None)
        if isinstance(value, dict) and hasattr(present, "get_text_config"):
            _merge(vars(present), value)
        else:
            setattr(config, key, value)


def context_length(name: str, config: Any) -> int:
    """`config` is the text model's."""
    lengths = [length for key in _LENGTH_KEYS if (length := getattr(config, key, None))]
    length = getattr(config, "model_max_length", None) or min(lengths, default=None)
    if length is None:
        raise UserError(
            f"The config of {name} gives no context length. Add max_position_embeddings."
        )
    factor = 1.0
    for rope in _ropes(config):
        kind = rope.get("rope_type", rope.get("type"))
        if kind not in _COUNTED and "gemma3" not in config.model_type:
            factor = rope.get("factor") or factor
        original = rope.get("original_max_position_embeddings") or 0
        if kind == "yarn" and (reach := int(original * (rope.get("factor") or 1))) > length:
            logger.warning(
                "YaRN lets %s reach %s tokens, but its context stays %s. To extend it, also set "
                "max_position_embeddings: %d in engine_args.hf_overrides.",
                *(name, f"{reach:,}", f"{length:,}", reach),
            )
    return int(length * factor)


def _ropes(config: Any) -> list[dict[str, Any]]:
    """One set of RoPE parameters, or one for each type of layer."""
    parameters = getattr(config, "rope_parameters", None) or {}
    return [rope for rope in parameters.values() if isinstance(rope, dict)] or [parameters]


def _merge(target: dict[str, Any], updates: Mapping[str, Any]) -> None:
    for key, value in updates.items():
        key = "rope_parameters" if key == "rope_scaling" else key  # its name in transformers 4
        if isinstance(value, dict) and isinstance(target.get(key), dict):
            _merge(target[key], value)
        else:
            target[key] = value
