"""What vLLM must be told about a model, read from the model's config."""

from collections.abc import Mapping
from typing import Any

from motab_train.config.hf_overrides import completed, read_config
from motab_train.engines.shared_classes import spare_other_instances
from motab_train.engines.text_only import do_without_torchvision


def family_arguments(
    model: str, cuda: bool, trust_remote_code: bool, hf_overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Call in the engine's own process, which this also prepares for the model's code."""
    config = read_config(model, trust_remote_code)
    text = config.get_text_config()
    arguments: dict[str, Any] = {}
    if not cuda:
        do_without_torchvision()
    spare_other_instances()
    if text is not config:
        arguments["language_model_only"] = True
    if "stral" in config.model_type:
        # Mistral ships a second format, which vLLM prefers, under names that the trainer lacks.
        arguments |= dict.fromkeys(("config_format", "load_format", "tokenizer_mode"), "hf")
    if hf_overrides:
        arguments["hf_overrides"] = completed(config, hf_overrides)
    return arguments
