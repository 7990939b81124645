"""Finding a model's config in a folder, in the built-in table or on the hub."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from motab_train.config.mappings import merged
from motab_train.errors import UserError, nearest
from motab_train.planning.known import KNOWN
from motab_train.planning.shape import ModelShape, read_shape

HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*", re.ASCII)


def model_shape(name: str, key: str, engine_args: Mapping[str, Any] | None = None) -> ModelShape:
    """`key` is the recipe's key for `name`, for messages."""
    folder, arguments = _folder(name, key), engine_args or {}
    known = KNOWN.get(name) if folder is None else None
    path = None if known else folder / "config.json" if folder else _hub_config(name, key)
    try:
        config = json.loads(path.read_bytes()) if path else known
        if method := arguments.get("quantization"):  # applied while loading, unless it has been
            config = merged({"quantization_config": {"quant_method": method}}, config)
        return read_shape(merged(config, arguments.get("hf_overrides") or {}))
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise UserError(
            f"{key}: the config.json of '{name}' does not describe a decoder language model "
            f"({error}). Name a model that transformers loads with AutoModelForCausalLM."
        ) from None


def check_access(name: str, key: str) -> None:
    """Confirms that the weights can be had, without fetching them."""
    folder = _folder(name, key)
    if folder is None:
        # A gated repository guards its config as it does its weights.
        _hub_config(name, key)
    elif not any([*folder.glob("*.safetensors"), *folder.glob("pytorch_model*.bin")]):
        raise UserError(
            f"{key}: the folder '{name}' has no weights (*.safetensors or pytorch_model*.bin). "
            "Finish the download, or name the folder that save_pretrained wrote."
        )


def _folder(name: str, key: str) -> Path | None:
    """The model's folder, or None for a hub name."""
    if not name:
        raise UserError(f"{key} is not set. Give a hub name or a folder: {key}=Qwen/Qwen3-8B.")
    path = Path(name)
    if path.is_dir():
        if (path / "config.json").is_file():
            return path
        inside = sorted(str(config.parent) for config in path.glob("*/config.json"))
        raise UserError(
            f"{key}: the folder '{name}' has no config.json. Name the folder that "
            f"save_pretrained wrote. {nearest(name, inside)}".strip()
        )
    if name in KNOWN:
        return None
    if name.startswith("~"):
        raise UserError(f"{key}: nothing expands the ~ in '{name}'. Write the whole path.")
    if path.is_file():
        raise UserError(f"{key}: '{name}' is a file. Name the model's folder, or a hub name.")
    beside = list(path.parent.glob("*/config.json"))
    # `runs/x` is a valid hub name too, but `runs` being here says that a folder was meant.
    under_folder = "/" in name and path.parent.is_dir()
    if under_folder or not HUB_NAME.fullmatch(name):
        names = [str(config.parent) for config in beside] or list(KNOWN)
        raise UserError(
            f"{key}: there is no folder '{name}' (looked from {Path.cwd()}). Correct the path, "
            f"or give a hub name. {nearest(name, names)}"
        )
    return None


def _hub_config(name: str, key: str) -> Path:
    """Uses the cached copy when the hub cannot be asked."""
    from huggingface_hub import errors, hf_hub_download  # slow to import, and seldom needed

    try:
        return Path(hf_hub_download(name, "config.json"))
    except errors.GatedRepoError:
        problem = (
            f"'{name}' is gated. Ask for access at https://huggingface.co/{name}, "
            "then run `hf auth login` or set HF_TOKEN."
        )
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        suggestion = "" if name in KNOWN else nearest(name, KNOWN)
        problem = (
            f"'{name}' is neither a folder nor a model on the hub. Check the spelling; "
            f"for a private model, run `hf auth login`. {suggestion}"
        )
    except errors.RemoteEntryNotFoundError:
        problem = f"'{name}' has no config.json. Name a model in the transformers format."
    except Exception as error:  # the hub's HTTP client has failures that are no OSError
        problem = (
            f"'{name}' is not in the cache, and the hub did not give it ({type(error).__name__}). "
            "Check the name, the network and HF_HUB_OFFLINE, or name a folder."
        )
    raise UserError(f"{key}: {problem}".strip())
