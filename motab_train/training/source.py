"""The model that the student started from: its files, and how they lay its tensors out."""

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import torch
from huggingface_hub import snapshot_download
from safetensors import safe_open
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    rename_source_key,
    revert_weight_conversion,
)
from transformers.utils import cached_file

from motab_train.errors import UserError

log = logging.getLogger(__name__)

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in transformers' order of preference
_COMPANIONS = [
    "*.json", "*.jinja", "*.txt", "*.model", "*.model.v*", "*.tiktoken", "*.py",
    "LICENSE*", "NOTICE*", "USE_POLICY*",
]  # fmt: skip
# These describe other weights, or how the source was trained.
_STALE = [
    ".*", "README*", "*.index.json", "params.json", "adapter_config.json", "*_results.json",
    "trainer_state.json",
]  # fmt: skip
_TEMPLATES = "additional_chat_templates"


class Source:
    """A folder, or the hub's cached snapshot. transformers must have loaded the model."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = Path(cached_file(name, "config.json")).parent
        self.index, self.shards = self._find_weights()
        self.shapes = {name: shape for shard in self.shards for name, shape in _shapes(shard)}

    def _on_hub(self) -> tuple[str, str] | None:
        """The model's name and revision, if `folder` is a snapshot in the hub's cache."""
        kind, *name = self.folder.parent.parent.name.split("--")
        is_snapshot = kind == "models" and name and self.folder.parent.name == "snapshots"
        return ("/".join(name), self.folder.name) if is_snapshot else None

    def _find_weights(self) -> tuple[Path | None, list[Path]]:
        for name in _WEIGHTS:
            if (self.folder / name).exists():
                return None, [self.folder / name]
            if (index := self.folder / f"{name}.index.json").exists():
                files = set(json.loads(index.read_bytes())["weight_map"].values())
                return index, [self.folder / file for file in sorted(files)]
        raise UserError(f"student.model: {self.folder} has no {' or '.join(_WEIGHTS)}.")

    def fingerprint(self) -> str:
        """Of 256 pieces of each file of weights, since reading them whole would take minutes."""
        digest = hashlib.sha256()
        for shard in self.shards:
            size = shard.stat().st_size
            with shard.open("rb") as file:
                for piece in range(256):
                    file.seek(size * piece // 256)
                    digest.update(file.read(4096))
        return digest.hexdigest()

    def companions(self) -> list[Path]:
        """Config, tokenizer, template, processor, code and licence files, relative to `folder`."""
        if on_hub := self._on_hub():
            self._fetch_companions(*on_hub)
        files = [*self.folder.iterdir(), *self.folder.glob(f"{_TEMPLATES}/*")]
        return [
            path.relative_to(self.folder)
            for path in sorted(files)
            if path.is_file() and _matches(path, _COMPANIONS) and not _matches(path, _STALE)
        ]

    def _fetch_companions(self, name: str, revision: str) -> None:
        """Loading a model fetches only what the loader needs."""
        try:
            snapshot_download(
                name,
                revision=revision,
                cache_dir=self.folder.parents[2],
                allow_patterns=_COMPANIONS,
                ignore_patterns=_STALE,
            )
        except Exception as error:  # the hub's HTTP client has failures that are no OSError
            log.warning(
                "The hub did not give the rest of %s (%s), so only cached files are exported.",
                name,
                type(error).__name__,
            )


def read_shard(path: Path) -> dict[str, torch.Tensor]:
    """The tensors are mapped, so those that are never used are never read."""
    if path.suffix == ".bin":
        return torch.load(path, map_location="cpu", weights_only=True, mmap=is_zipfile(path))
    with safe_open(path, framework="pt") as file:
        return {name: file.get_tensor(name) for name in file.offset_keys()}


def _shapes(path: Path) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, tuple(tensor.shape)) for name, tensor in read_shard(path).items()]


def _matches(path: Path, patterns: Collection[str]) -> bool:
    return any(fnmatch(path.name, pattern) for pattern in patterns)


# transformers renames tensors as it loads them, and stacks a layer's experts into one. Every reach
# into the private record of that is here.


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
