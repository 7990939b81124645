"""The model that the student started from: its files, and how they lay its tensors out."""

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from zipfile import is_zipfile

import torch
from huggingface_hub import snapshot_download
from safetensors import safe_open
from transformers import PreTrainedModel
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    rename_source_key,
    revert_weight_conversion,
)
from transformers.dynamic_module_utils import get_relative_imports
from transformers.utils import cached_file

from motab_train.errors import UserError

log = logging.getLogger(__name__)

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in transformers' order of preference
# By name, since an export is what people upload, and anything may lie beside a local model.
_CONFIGS = [
    "config.json", "generation_config.json", "tokenizer_config.json", "preprocessor_config.json",
    "processor_config.json", "video_preprocessor_config.json",
]  # fmt: skip
_COMPANIONS = [
    *_CONFIGS, "tokenizer.json", "special_tokens_map.json", "added_tokens.json", "vocab.json",
    "vocab.txt", "merges.txt", "tekken.json", "tokenizer.model", "tokenizer.model.v*",
    "spiece.model", "sentencepiece.bpe.model", "*.tiktoken", "chat_template.jinja",
    "chat_template.json", "LICENSE*", "NOTICE*", "USE_POLICY*",
]  # fmt: skip
_TEMPLATES = "additional_chat_templates"


class SourceModel:
    """A folder, or the hub's cached snapshot. transformers must have loaded the model."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = Path(cached_file(name, "config.json")).parent
        self.index, self.shards = self._find_weights()
        self.shapes: dict[str, tuple[int, ...]] = {}
        for shard in self.shards:
            self.shapes |= _shapes(shard)

    def hub_snapshot(self) -> tuple[str, str] | None:
        """The model's name and revision, if `folder` is a snapshot in the hub's cache."""
        kind, *name = self.folder.parent.parent.name.split("--")
        if kind != "models" or not name or self.folder.parent.name != "snapshots":
            return None
        return "/".join(name), self.folder.name

    def _find_weights(self) -> tuple[Path | None, list[Path]]:
        """The index, if the weights are in several files, and those files."""
        for name in _WEIGHTS:
            if (self.folder / name).exists():
                return None, [self.folder / name]
            index = self.folder / f"{name}.index.json"
            if index.exists():
                files = set(json.loads(index.read_bytes())["weight_map"].values())
                return index, [self.folder / file for file in sorted(files)]
        raise UserError(f"student.model: {self.folder} has no {' or '.join(_WEIGHTS)}.")

    def fingerprint(self) -> str:
        """A hash of 256 pieces of each file of weights. Reading them whole would take minutes."""
        digest = hashlib.sha256()
        for shard in self.shards:
            size = shard.stat().st_size
            with shard.open("rb") as file:
                for piece in range(256):
                    file.seek(size * piece // 256)
                    digest.update(file.read(4096))
        return digest.hexdigest()

    def companions(self, vocabulary_files: Collection[str]) -> list[Path]:
        """Config, tokenizer, template, processor, code and licence files, relative to `folder`.

        `vocabulary_files` are the names that the model's class of tokenizer reads.
        """
        snapshot = self.hub_snapshot()
        if snapshot:
            self._fetch_companions(*snapshot)
        patterns = [*_COMPANIONS, *vocabulary_files]
        files = {path for path in self.folder.iterdir() if _matches(path, patterns)}
        files |= {*self.folder.glob(f"{_TEMPLATES}/*.jinja"), *self._own_code()}
        return [path.relative_to(self.folder) for path in sorted(files) if path.is_file()]

    def _own_code(self) -> set[Path]:
        """The modules that the configs name in `auto_map`, and those that they import."""
        modules: list[str] = []
        for name in _CONFIGS:
            if (self.folder / name).is_file():
                modules += _mapped_modules(json.loads((self.folder / name).read_bytes()))
        available = {path.stem: path for path in self.folder.glob("*.py")}
        found = set()
        while modules:
            path = available.pop(modules.pop(), None)
            if path:
                found.add(path)
                modules += get_relative_imports(path)
        return found

    def _fetch_companions(self, name: str, revision: str) -> None:
        """Loading a model fetches only what the loader needs."""
        try:
            snapshot_download(
                name,
                revision=revision,
                cache_dir=self.folder.parents[2],
                allow_patterns=[*_COMPANIONS, f"{_TEMPLATES}/*.jinja", "*.py"],
            )
        except Exception as error:  # the hub's HTTP client has failures that are no OSError
            log.warning(
                "The hub did not give the rest of %s (%s), so only cached files are exported.",
                name,
                type(error).__name__,
            )


class Layout:
    """Maps the model's tensors back to the names and shapes that the source's files have.

    transformers renames tensors as it loads them, and stacks a layer's experts into one. Every
    reach into its private record of that is here.
    """

    def __init__(self, lm: PreTrainedModel, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """`shapes` are the source's. Refuses a model that could not be written back."""
        self._lm = lm
        self._tensors: dict[str, torch.Tensor] = lm.state_dict(keep_vars=True)
        self._stored_names: dict[str, list[str]] = defaultdict(list)
        self._converted: set[str] = set()  # tensors of which more than the name has changed
        conversions = lm._weight_conversions
        renamings = [step for step in conversions if isinstance(step, WeightRenaming)]
        converters = [step for step in conversions if isinstance(step, WeightConverter)]
        for stored in sorted(shapes):
            name, converter = rename_source_key(
                stored, renamings, converters, lm.base_model_prefix, self._tensors
            )
            if name not in self._tensors:
                name, converter = stored, None
            if name in self._tensors:
                self._stored_names[name].append(stored)
                if converter is not None:
                    self._converted.add(name)
        self._check(shapes)
        self.parameter_names = {
            stored
            for name, stored_names in self._stored_names.items()
            if isinstance(self._tensors[name], torch.nn.Parameter)
            for stored in stored_names
        }

    def _check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        found = {id(self._tensors[name]) for name in self._stored_names}
        for name, parameter in self._lm.named_parameters():
            if id(parameter) not in found:
                raise UserError(
                    f"student.model has no tensor of its own for {name}, so the student could "
                    "not be exported or synced. Name a complete, unquantised checkpoint."
                )
        for name in self._converted:
            pieces = self.as_stored(name, torch.empty_like(self._tensors[name], device="meta"))
            written = {stored: piece.shape for stored, piece in pieces}
            expected = {stored: shapes[stored] for stored in self._stored_names[name]}
            if written != expected:
                raise UserError(
                    f"transformers cannot write {name} back as student.model stores it. Load the "
                    "model, save it with save_pretrained, and name that folder."
                )

    def tensors(self, with_tied: bool) -> Iterator[tuple[str, torch.Tensor]]:
        """Parameters and stored buffers, by the names that they have in transformers.

        A tensor that is tied to another comes under each of its names only `with_tied`.
        """
        stored = {id(self._tensors[name]) for name in self._stored_names}
        seen: set[int] = set()
        for name, tensor in self._tensors.items():
            first = name in self._stored_names and id(tensor) not in seen
            if first or (with_tied and id(tensor) in stored):
                seen.add(id(tensor))
                yield name, tensor

    def as_stored(self, name: str, tensor: torch.Tensor) -> list[tuple[str, torch.Tensor]]:
        if name in self._converted:
            return list(revert_weight_conversion(self._lm, {name: tensor}).items())
        return [(stored, tensor) for stored in self._stored_names.get(name, [name])]


def read_shard(path: Path) -> dict[str, torch.Tensor]:
    """The tensors are mapped, so those that are never used are never read."""
    if path.suffix == ".bin":
        return torch.load(path, map_location="cpu", weights_only=True, mmap=is_zipfile(path))
    with safe_open(path, framework="pt") as file:
        return {name: file.get_tensor(name) for name in file.offset_keys()}


def _shapes(path: Path) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape) for name, tensor in read_shard(path).items()}


def _mapped_modules(section: object, is_mapped: bool = False) -> Iterator[str]:
    """Of each `MODULE.CLASS` under an `auto_map`, at any depth of a config."""
    if isinstance(section, dict):
        for key, value in section.items():
            yield from _mapped_modules(value, is_mapped or key == "auto_map")
    elif isinstance(section, list):
        for value in section:
            yield from _mapped_modules(value, is_mapped)
    elif isinstance(section, str) and is_mapped:
        yield section.rpartition(".")[0]


def _matches(path: Path, patterns: Collection[str]) -> bool:
    return any(fnmatch(path.name, pattern) for pattern in patterns)
