"""The shapes of a recipe's models, from a folder, the built-in table or the hub."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from motab_train.config.recipe import merged
from motab_train.config.settings import Recipe
from motab_train.errors import UserError, nearest
from motab_train.planning.shape import ModelShape, read_shape
from motab_train.utils.hub import model_config

_KEYS = (
    "model_type",
    "num_hidden_layers",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_key_value_heads",
    "head_dim",
    "vocab_size",
    "max_position_embeddings",
    "tie_word_embeddings",
)
_ROWS = {
    "Qwen/Qwen3-32B": ("qwen3", 64, 5120, 25600, 64, 8, 128, 151936, 40960, False),
    "Qwen/Qwen3-8B": ("qwen3", 36, 4096, 12288, 32, 8, 128, 151936, 40960, False),
    "Qwen/Qwen3-4B": ("qwen3", 36, 2560, 9728, 32, 8, 128, 151936, 40960, True),
    "Qwen/Qwen3-4B-Instruct-2507": ("qwen3", 36, 2560, 9728, 32, 8, 128, 151936, 262144, True),
    "Qwen/Qwen3-1.7B": ("qwen3", 28, 2048, 6144, 16, 8, 128, 151936, 40960, True),
    "Qwen/Qwen3-0.6B": ("qwen3", 28, 1024, 3072, 16, 8, 128, 151936, 40960, True),
    "Qwen/Qwen2.5-7B-Instruct": ("qwen2", 28, 3584, 18944, 28, 4, 128, 152064, 32768, False),
    "meta-llama/Llama-3.2-3B-Instruct": ("llama", 28, 3072, 8192, 24, 8, 128, 128256, 131072, True),
    "openai/gpt-oss-120b": ("gpt_oss", 36, 2880, 2880, 64, 8, 64, 201088, 131072, False),
}

# The recipes' models, so that `plan` needs no network.
KNOWN: dict[str, dict[str, object]] = {
    name: dict(zip(_KEYS, row, strict=True)) for name, row in _ROWS.items()
}
KNOWN["openai/gpt-oss-120b"] |= {
    "attention_bias": True,
    "num_local_experts": 128,
    "num_experts_per_tok": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 18,
    "sliding_window": 128,
    "quantization_config": {"quant_method": "mxfp4"},
}
KNOWN["Qwen/Qwen3-8B-AWQ"] = KNOWN["Qwen/Qwen3-8B"] | {
    "quantization_config": {"quant_method": "awq", "bits": 4, "group_size": 128}
}

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*", re.ASCII)


def model_shape(name: str, key: str, engine_args: Mapping[str, object] | None = None) -> ModelShape:
    """`key` is the recipe's key for `name`, for messages."""
    path = _config_file(name, key)
    arguments = engine_args or {}
    try:
        config = json.loads(path.read_bytes()) if path else KNOWN[name]
        method = arguments.get("quantization")
        if method:  # The engine quantises while loading, unless the weights already are.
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


def _config_file(name: str, key: str) -> Path | None:
    """None for a model in the built-in table."""
    folder = _folder(name, key)
    if folder:
        return folder / "config.json"
    return None if name in KNOWN else _hub_config(name, key)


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
    if under_folder or not _HUB_NAME.fullmatch(name):
        names = [str(config.parent) for config in beside] or list(KNOWN)
        raise UserError(
            f"{key}: there is no folder '{name}' (looked from {Path.cwd()}). Correct the path, "
            f"or give a hub name. {nearest(name, names)}"
        )
    return None


def _hub_config(name: str, key: str) -> Path:
    try:
        return model_config(name, KNOWN)
    except UserError as error:
        raise UserError(f"{key}: {error}") from None


def teacher_shape(recipe: Recipe) -> ModelShape | None:
    """None for a teacher that is served elsewhere."""
    if recipe.teacher.url:
        return None
    return model_shape(recipe.teacher_model, "teacher.model", recipe.teacher.engine_args)


def each_teacher(recipe: Recipe) -> dict[str | None, tuple[Recipe, ModelShape | None]]:
    """For each entry of `teachers`, the recipe with it as the only teacher, and its shape."""
    found: dict[str | None, tuple[Recipe, ModelShape | None]] = {}
    for name in recipe.teachers:
        with named(name):
            taught = recipe.taught_by(name)
            found[name] = taught, teacher_shape(taught)
    return found


def in_keys_of(name: str | None, text: str) -> str:
    """Makes a message about `teacher` name that entry's keys. All teachers share `gpus`."""
    if name is None:
        return text
    return re.sub(r"(?<![\w/.-])teacher\.(?!gpus)(?=[a-z])", lambda _: f"teachers.{name}.", text)


@contextmanager
def named(name: str | None) -> Iterator[None]:
    """Applies `in_keys_of` to any message that is raised within."""
    try:
        yield
    except UserError as error:
        raise UserError(in_keys_of(name, str(error))) from None
