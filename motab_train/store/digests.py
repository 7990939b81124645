"""Digests of content: of values, files, models and a user's code."""

import ast
import hashlib
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatch
from importlib.machinery import PathFinder
from pathlib import Path

from motab_train.toy.cache import cache_folder
from motab_train.utils.files import write_text
from motab_train.utils.hub import model_folder

log = logging.getLogger(__name__)
_WEIGHTS = ("*.safetensors", "pytorch_model*.bin")
_SETTINGS = (
    "*config.json", "*token*.json", "*template*", "vocab.*", "merges.txt", "tekken.json",
    "*.model", "*.model.v*", "*.tiktoken", "*.py",
)  # fmt: skip
_CACHED_BYTES = 2**24  # a smaller file is read again each time
_SETTLED_SECONDS = 2  # a file's time may not move if it is written again within one tick


def digest(*facts: object) -> str:
    text = json.dumps(facts, sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Its SHA-256. That of a large file is kept for as long as its size and times stay."""
    real, status = path.resolve(), path.stat()
    if real.parent.name == "blobs" and len(real.name) == 64:  # the hub's cache names it so
        return real.name

    def read() -> str:
        if status.st_size > 2**30:
            log.info("Reading %s once, to know it again by its content.", path)
        with real.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    if status.st_size < _CACHED_BYTES or time.time() < status.st_ctime + _SETTLED_SECONDS:
        return read()
    return _cached((str(real), status.st_size, status.st_mtime_ns, status.st_ctime_ns), read)


def settings_digest(model: str) -> str:
    """Of a model's config, tokenizer and template."""
    return _of_files(model_folder(model, weights=False), _SETTINGS) or ""


def weights_digest(model: str) -> str | None:
    """None for a folder without weights. A hub model's commit is downloaded at most once."""
    if os.path.isdir(model):
        return _of_files(Path(model), _WEIGHTS)
    commit = model_folder(model, weights=False).name
    return _cached((model, commit), lambda: _of_files(model_folder(model), _WEIGHTS) or "")


def code_digest(name: str) -> str | None:
    """Of `FILE.py:NAME` or `MODULE:NAME`, with the user's modules that it imports. Runs nothing.

    None for a name of our own, since a run must resume after an upgrade.
    """
    place, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not place or place.partition(".")[0] == "motab_train":
        return None
    search = [os.getcwd(), *sys.path]
    file = Path(place).expanduser() if place.endswith(".py") else _module_file(place, search)
    if file is None or not file.is_file():
        return None  # whatever loads it says so
    found = {file.resolve()}
    _add_imports(file, found)
    return digest(attribute, sorted(hashlib.sha256(f.read_bytes()).hexdigest() for f in found))


def _of_files(folder: Path, patterns: Iterable[str]) -> str | None:
    files = sorted(
        file
        for file in [*folder.glob("[!.]*"), *folder.glob("additional_chat_templates/*")]
        if file.is_file() and any(fnmatch(str(file.relative_to(folder)), p) for p in patterns)
    )
    with ThreadPoolExecutor(8) as pool:
        named = list(zip((f.name for f in files), pool.map(file_digest, files), strict=True))
    return digest(named) if named else None


def _cached(key: object, compute: Callable[[], str]) -> str:
    entry = cache_folder().parent / "digests" / digest(key)
    with suppress(OSError):
        return entry.read_text()
    value = compute()
    try:
        write_text(own := entry.with_suffix(f".{os.getpid()}"), value)
        own.replace(entry)
    except OSError as error:
        log.warning("Each start will read the models again (%s). Set MOTAB_CACHE.", error)
    return value


def _module_file(module: str, search: list[str]) -> Path | None:
    spec = None
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, search)) is None:
            return None
        search = list(spec.submodule_search_locations or ())
    return Path(spec.origin) if spec and spec.origin else None


def _add_imports(file: Path, found: set[Path]) -> None:
    """Follows imports that lie beside the file or in the working directory."""
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):
        return  # whatever loads it says so
    modules = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            base = node.module or ""
            modules += [base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)]
    for module in modules:
        if module and module.partition(".")[0] != "motab_train":
            other = _module_file(module, [str(file.resolve().parent), os.getcwd()])
            if other and other.resolve() not in found:
                found.add(other.resolve())
                _add_imports(other, found)
