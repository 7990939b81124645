"""The few changes to a source's JSON files without which the export would be another model."""

import json
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig

from motab_train.config.hf_overrides import ROPE_KEYS, completed, is_config, overridden
from motab_train.errors import UserError

Json = dict[str, Any]
_DTYPE_KEYS = ("torch_dtype", "dtype")  # every version of transformers reads the first


def edit_json(path: Path, change: Callable[[Json], None]) -> None:
    """Leaves the file's bytes alone unless its content changes."""
    content = json.loads(path.read_bytes())
    change(content)
    if content != json.loads(path.read_bytes()):
        path.write_text(json.dumps(content, indent=2) + "\n")


def declare_dtype(raw: Json, dtype: str, converted: bool) -> None:
    """transformers loads a model in the dtype that its config names, rounding if need be."""
    sections = (raw, raw.get("text_config") or {})
    declared = [(section, key) for section in sections for key in _DTYPE_KEYS if section.get(key)]
    would_round = any(section[key] not in (dtype, "float32") for section, key in declared)
    if not converted and not would_round:
        return
    if not any(raw.get(key) for key in _DTYPE_KEYS):
        declared.append((raw, _DTYPE_KEYS[0]))
    for section, key in declared:
        section[key] = dtype


def write_overrides(raw: Json, config: PreTrainedConfig, overrides: Mapping[str, object]) -> None:
    """`config` is `raw` as transformers reads it. RoPE keeps the spelling that the file has."""
    for key, value in completed(config, overrides).items():
        inner = getattr(config, key, None) if isinstance(value, dict) else None
        if is_config(inner):
            write_overrides(raw.setdefault(key, {}), inner, value)
        elif key not in ROPE_KEYS:
            raw[key] = value
        elif "rope_parameters" in raw or "rope_theta" not in value:
            raw.pop("rope_scaling", None)
            raw["rope_parameters"] = value
        else:
            raw["rope_scaling"] = dict(value)
            raw["rope_theta"] = raw["rope_scaling"].pop("rope_theta")


def check_overrides(path: Path, config: PreTrainedConfig, overrides: Mapping[str, object]) -> None:
    """Refuses overrides that would mean something else in the export's config.json.

    vLLM sets them on a finished config, whereas reading a file derives some keys from others.
    """
    raw = json.loads(path.read_bytes())
    write_overrides(raw, config, overrides)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_text(json.dumps(raw))
        reread = type(config).from_pretrained(folder).get_text_config().to_dict()
    trained = overridden(config, overrides).get_text_config().to_dict()
    shared = trained.keys() & reread.keys()
    for key in sorted(shared - {"_name_or_path", "auto_map"}):
        if trained[key] != reread[key]:
            raise UserError(
                f"With student.engine_args.hf_overrides, {key} is {trained[key]} in the engine but "
                f"would be {reread[key]} in the export. Override {key} too."
            )


def stop_at(folder: Path, end_of_turn: int) -> None:
    """The student learns to end its turn with this token, so generation must stop there."""

    def add(raw: Json) -> None:
        stops = _stops(raw)
        if end_of_turn not in stops:
            raw["eos_token_id"] = [*stops, end_of_turn]

    path = folder / "generation_config.json"
    if not path.exists():
        tokens = _special_tokens(json.loads((folder / "config.json").read_bytes()))
        if end_of_turn in _stops(tokens):
            return
        path.write_text(json.dumps(tokens))
    edit_json(path, add)


def _special_tokens(raw: Json) -> Json:
    """What transformers takes from config.json when a model has no generation config."""
    tokens = {}
    for section in (raw.get("text_config") or {}, raw):
        for key in ("bos_token_id", "eos_token_id", "pad_token_id"):
            if section.get(key) is not None:
                tokens[key] = section[key]
    return tokens


def _stops(raw: Json) -> list[int]:
    stops = raw.get("eos_token_id")
    if isinstance(stops, int):
        return [stops]
    return stops or []
