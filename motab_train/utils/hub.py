"""The Hugging Face hub: which commit is read, where its files lie, and waiting while it is busy."""

import glob
import json
import logging
import os
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal, TypeVar

from motab_train.errors import UserError

log = logging.getLogger(__name__)

T = TypeVar("T")
Kind = Literal["model", "dataset"]

RETRY_SECONDS: Sequence[float] = (1, 3, 10, 30, 60, 90, 120)  # the hub counts requests by 5 minutes
FETCH_HINT = "For a machine without a network, first run `motab-train fetch` on one that has it."

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in transformers' order of preference
_SMALL_FILES = (
    "*.json", "*.jinja", "*.txt", "*.model", "*.model.v*", "*.tiktoken", "*.py",
    "LICENSE*", "NOTICE*", "USE_POLICY*",
)  # fmt: skip
# Without one of these a model would still load, but as another. Other small files may be absent.
_ESSENTIAL = ("*config.json", "tokenizer.json", "chat_template.jinja")

_pinned: list[dict[str, str]] = []


class HubBusy(UserError):
    """The hub kept answering 429 or 5xx, which says nothing of whether we may read the thing."""


@contextmanager
def pinned(revisions: dict[str, str]) -> Iterator[None]:
    """Within this, `models/ORG/NAME` and `datasets/ORG/NAME` are read at the commits given.

    Any other is read at main, and its commit is added to `revisions`.
    """
    _pinned.append(revisions)
    try:
        yield
    finally:
        _pinned.pop()


def revision(kind: Kind, name: str) -> str:
    revisions, key = _pinned[-1] if _pinned else {}, f"{kind}s/{name}"
    if key not in revisions:
        revisions[key] = _main_commit(kind, name)
    return revisions[key]


def model_folder(name: str, weights: bool = True) -> Path:
    """A local folder as it is, or else the hub's snapshot, with the files that loading needs."""
    if os.path.isdir(name):
        return Path(name)
    try:
        commit = revision("model", name)
        folder = snapshot("model", name, commit)
        files = _model_files(name, commit)
        small = [file for file in files if _is_small(file)]
        try:
            _download(name, commit, small)
        except Exception:
            # transformers and vLLM cache only what they open, and that is enough.
            if any(_matches(file, _ESSENTIAL) and not (folder / file).exists() for file in small):
                raise
        if weights:
            _download(name, commit, _weight_files(name, folder, files))
    except UserError:
        raise
    except Exception as error:  # the hub's HTTP client has failures that are no OSError
        raise UserError(_explained(name, error)) from error
    return folder


def short_name(model: str) -> str:
    """What to call a model on the console: its hub name, even for a snapshot, or its folder's."""
    if not os.path.isdir(model):
        return model
    folder = Path(model).resolve()
    if folder.parent.name == "snapshots" and folder.parents[1].name.startswith("models--"):
        return folder.parents[1].name.removeprefix("models--").replace("--", "/")
    return folder.name


def snapshot(kind: Kind, name: str, commit: str) -> Path:
    """Where the hub's cache keeps a commit's files, whether or not it has any."""
    return _repository(kind, name) / "snapshots" / commit


def cached_listing(kind: Kind, name: str, commit: str) -> list[str]:
    """All the files that a commit has on the hub. Empty if the cache does not know them."""
    from huggingface_hub import errors, get_cached_repo_tree

    try:
        return [file.path for file in get_cached_repo_tree(name, repo_type=kind, revision=commit)]
    except errors.CachedRepoTreeNotFoundError:
        return []


def retried(name: str, request: Callable[[], T], retries: int | None = None) -> T:
    """The result of `request`, which is made again while the hub answers 429 or 5xx."""
    waits = list(RETRY_SECONDS[:retries])
    while True:
        try:
            return request()
        except Exception as error:
            wait_if_busy(name, error, waits)


def wait_if_busy(name: str, error: Exception, waits: list[float]) -> None:
    """Takes the first of `waits` and sleeps, if asking again may mend `error`. Otherwise raises."""
    cause: BaseException | None = None if isinstance(error, UserError) else error
    while cause and not hasattr(getattr(cause, "response", None), "status_code"):
        cause = cause.__cause__ or cause.__context__
    response = getattr(cause, "response", None)
    if response is None or not (response.status_code == 429 or response.status_code >= 500):
        raise error
    answer = f"The hub answers {response.status_code} for {name}"
    if not waits:
        raise HubBusy(
            f"{answer}, however often it is asked. Run the same command again later. "
            "`hf auth login` raises the limit on requests."
        ) from error
    asked = response.headers.get("Retry-After", "")
    seconds = max(waits.pop(0), min(int(asked), 300) if asked.isdecimal() else 0)
    log.warning("%s. Asking again in %g s.", answer, seconds)
    time.sleep(seconds)


def _repository(kind: Kind, name: str) -> Path:
    from huggingface_hub import constants
    from huggingface_hub.file_download import repo_folder_name

    cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
    return cache / repo_folder_name(repo_id=name, repo_type=kind)


def _main_commit(kind: Kind, name: str) -> str:
    """`resolve_revision` would wait without end on a node whose firewall drops the request."""
    from huggingface_hub import HfApi, constants

    ref = _repository(kind, name) / "refs" / "main"
    cached = ref.read_text().strip() if ref.is_file() else ""

    def ask() -> str:
        return str(
            HfApi().repo_info(name, repo_type=kind, timeout=constants.HF_HUB_ETAG_TIMEOUT).sha
        )

    try:
        commit = retried(name, ask, 2 if cached else None)
    except Exception as error:
        if not cached:
            raise
        if not constants.HF_HUB_OFFLINE:
            reason = type(error).__name__
            log.warning("The hub did not give %s (%s), so the cached copy is used.", name, reason)
        return cached
    if commit != cached:
        with suppress(OSError):  # a shared cache may be read-only
            ref.parent.mkdir(parents=True, exist_ok=True)
            partial = ref.with_name(f".main.{os.getpid()}")  # ranks write at the same time
            partial.write_text(commit)
            partial.replace(ref)
    return commit


def _model_files(name: str, commit: str) -> list[str]:
    from huggingface_hub import snapshot_download

    if files := cached_listing("model", name, commit):
        return files
    # This stores the listing. Without the hub, it finds what an earlier download left.
    retried(name, lambda: snapshot_download(name, revision=commit, allow_patterns="config.json"))
    return cached_listing("model", name, commit) or os.listdir(snapshot("model", name, commit))


def _matches(file: str, patterns: Collection[str]) -> bool:
    return any(fnmatch(file, pattern) for pattern in patterns)


def _is_small(file: str) -> bool:
    return os.path.dirname(file) in ("", "additional_chat_templates") and _matches(
        file, _SMALL_FILES
    )


def _weight_files(name: str, folder: Path, files: Collection[str]) -> list[str]:
    for whole in _WEIGHTS:
        if whole in files:
            return [whole]
        if (index := f"{whole}.index.json") in files:
            return sorted(set(json.loads((folder / index).read_bytes())["weight_map"].values()))
    # vLLM reads weights of any name, such as Mistral's consolidated.safetensors.
    if others := [file for file in files if file.endswith(".safetensors") and "/" not in file]:
        return others
    raise UserError(f"No weights of '{name}' are found: no {' or '.join(_WEIGHTS)}. {FETCH_HINT}")


def _download(name: str, commit: str, files: Collection[str]) -> None:
    from huggingface_hub import snapshot_download

    folder = snapshot("model", name, commit)
    if wanted := [glob.escape(file) for file in files if not (folder / file).exists()]:
        retried(name, lambda: snapshot_download(name, revision=commit, allow_patterns=wanted))
    if missing := [file for file in files if not (folder / file).exists()]:
        raise FileNotFoundError(f"{missing[0]} is missing")


def _explained(name: str, error: Exception) -> str:
    from huggingface_hub import errors

    causes = (error, error.__cause__)
    if any(isinstance(cause, errors.GatedRepoError) for cause in causes):
        return (
            f"'{name}' is gated. Ask for access at https://huggingface.co/{name}, "
            "then run `hf auth login` or set HF_TOKEN."
        )
    if isinstance(error, (errors.RepositoryNotFoundError, errors.HFValidationError)):
        return (
            f"'{name}' is neither a folder nor a model on the hub. Check the spelling; "
            "for a private model, run `hf auth login`."
        )
    reason = str(error).strip().partition("\n")[0]
    return (
        f"'{name}' is not whole in the cache, and the hub did not give it ({type(error).__name__}: "
        f"{reason}). Check the name, the network, the disk and HF_HUB_OFFLINE. {FETCH_HINT}"
    )
