"""Digests of content: of values, files, models and a user's code."""

import hashlib
import json
import logging
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from motab_train.toy.cache import cache_folder
from motab_train.utils import user_code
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
    real = path.resolve()
    status = path.stat()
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
    files = user_code.source_files(name)
    if not files:
        return None  # if it is missing, loading it says so
    _, attribute = user_code.split(name)
    contents = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return digest(attribute, contents)


def _of_files(folder: Path, patterns: Sequence[str]) -> str | None:
    files = []
    for file in sorted([*folder.glob("[!.]*"), *folder.glob("additional_chat_templates/*")]):
        relative = str(file.relative_to(folder))
        if file.is_file() and any(fnmatch(relative, pattern) for pattern in patterns):
            files.append(file)
    if not files:
        return None
    with ThreadPoolExecutor(8) as pool:
        digests = list(pool.map(file_digest, files))
    names = [file.name for file in files]
    return digest(list(zip(names, digests, strict=True)))


def _cached(key: object, compute: Callable[[], str]) -> str:
    entry = cache_folder().parent / "digests" / digest(key)
    with suppress(OSError):
        return entry.read_text()
    value = compute()
    # Under this process's own name first, since several ranks may write the same entry.
    own = entry.with_suffix(f".{os.getpid()}")
    try:
        write_text(own, value)
        own.replace(entry)
    except OSError as error:
        log.warning("Each start will read the models again (%s). Set MOTAB_CACHE.", error)
    return value
