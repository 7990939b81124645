"""The one client of the Hugging Face hub: which commit is read, and which of its files.

`huggingface_hub` downloads and caches the files. It is slow to import, so each function that
needs it imports it.
"""

import glob
import json
import logging
import os
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal, TypeVar
from urllib.parse import quote

from motab_train.errors import UserError, nearest

log = logging.getLogger(__name__)

RETRY_SECONDS: Sequence[float] = (1, 3, 10, 30, 60, 90, 120)  # the hub counts requests by 5 minutes
FETCH_HINT = "For a machine without a network, first run `motab-train fetch` on one that has it."
# A data set within both limits is downloaded whole, and is then there without a network.
SMALL_DATASET_BYTES = 100 * 2**20
SMALL_DATASET_FILES = 50

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # in transformers' order of preference
_SMALL_FILES = (
    "*.json", "*.jinja", "*.txt", "*.model", "*.model.v*", "*.tiktoken", "*.py",
    "LICENSE*", "NOTICE*", "USE_POLICY*",
)  # fmt: skip
# Without one of these a model would still load, but as another. Other small files may be absent.
_ESSENTIAL = ("*config.json", "tokenizer.json", "chat_template.jinja")

T = TypeVar("T")

_pinned: list[dict[str, str]] = []
_fetching = ContextVar("fetching", default=False)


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


@contextmanager
def fetching() -> Iterator[None]:
    """Within this, the files of a large data set are downloaded where they would be streamed."""
    token = _fetching.set(True)
    try:
        yield
    finally:
        _fetching.reset(token)


def is_fetching() -> bool:
    return _fetching.get()


class _Snapshot:
    """A repository at its pinned commit, and what the hub's cache holds of it."""

    def __init__(self, kind: Literal["model", "dataset"], name: str) -> None:
        from huggingface_hub import constants
        from huggingface_hub.file_download import repo_folder_name

        self._kind = kind
        self._name = name
        cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
        repository = cache / repo_folder_name(repo_id=name, repo_type=kind)
        revisions = _pinned[-1] if _pinned else {}
        key = f"{kind}s/{name}"
        if key not in revisions:
            revisions[key] = self._main_commit(repository / "refs" / "main")
        self.commit = revisions[key]
        self.folder = repository / "snapshots" / self.commit

    def sizes(self, first_file: str) -> dict[str, int]:
        """The size of each of the commit's files. Empty if only an earlier download is at hand."""
        sizes = self._cached_sizes()
        if sizes:
            return sizes
        self._snapshot_download([first_file])  # which also caches the list of all files
        return self._cached_sizes()

    def download(self, *files: str) -> None:
        """Asks the hub only for those that the cache lacks."""
        wanted = self.missing(files)
        if not wanted:
            return
        self._snapshot_download([glob.escape(file) for file in wanted])
        missing = self.missing(wanted)
        if missing:
            raise FileNotFoundError(f"{missing[0]} is missing")

    def missing(self, files: Collection[str]) -> list[str]:
        return [file for file in files if not (self.folder / file).exists()]

    def _snapshot_download(self, patterns: list[str]) -> None:
        from huggingface_hub import snapshot_download

        def download() -> None:
            snapshot_download(
                self._name, repo_type=self._kind, revision=self.commit, allow_patterns=patterns
            )

        retried(self._name, download)

    def _cached_sizes(self) -> dict[str, int]:
        from huggingface_hub import errors, get_cached_repo_tree

        try:
            tree = get_cached_repo_tree(self._name, repo_type=self._kind, revision=self.commit)
        except errors.CachedRepoTreeNotFoundError:
            return {}
        return {file.path: file.size for file in tree}

    def _main_commit(self, ref: Path) -> str:
        """The library's `resolve_revision` would wait without end where a firewall drops it."""
        from huggingface_hub import HfApi, constants

        def ask() -> str:
            timeout = constants.HF_HUB_ETAG_TIMEOUT
            return str(HfApi().repo_info(self._name, repo_type=self._kind, timeout=timeout).sha)

        cached = ref.read_text().strip() if ref.is_file() else ""
        try:
            commit = retried(self._name, ask, retries=2 if cached else None)
        except Exception as error:
            if not cached:
                raise
            if not constants.HF_HUB_OFFLINE:
                message = "The hub did not give %s (%s), so the cached copy is used."
                log.warning(message, self._name, type(error).__name__)
            return cached
        if commit != cached:
            with suppress(OSError):  # a shared cache may be read-only
                _write_shared(ref, commit)
        return commit


class Dataset(_Snapshot):
    def __init__(self, name: str) -> None:
        super().__init__("dataset", name)

    def download_if_small(self) -> bool:
        """Returns whether `datasets` can now read all of it from `folder`."""
        sizes = self.sizes("README.md")
        # `datasets` refuses a folder that has this file, though it reads such a repository.
        if not sizes or "state.json" in sizes:
            return False
        if len(sizes) <= SMALL_DATASET_FILES and sum(sizes.values()) <= SMALL_DATASET_BYTES:
            with suppress(PermissionError):  # a shared cache may be read-only
                self.download(*sizes)
        return not self.missing(sizes)

    def record_splits(
        self, subset: str | None, urls: Mapping[str, Sequence[str]]
    ) -> dict[str, list[str]]:
        """Keeps the names of each split's files, which `datasets` can work out only online."""
        splits = {
            str(split): [url.partition(f"@{self.commit}/")[2] for url in urls[split]]
            for split in urls
        }
        _write_shared(self._splits_file(subset), json.dumps(splits))
        return splits

    def recorded_splits(self, subset: str | None) -> dict[str, list[str]] | None:
        """None unless `fetch` has read this subset."""
        path = self._splits_file(subset)
        return json.loads(path.read_bytes()) if path.is_file() else None

    def _splits_file(self, subset: str | None) -> Path:
        from huggingface_hub import constants

        assets = Path(constants.HF_ASSETS_CACHE).expanduser()
        file = f"{self.commit}-{quote(subset or '', safe='')}.json"
        return assets / "motab-train" / "splits" / self._name / file


def model_folder(name: str, weights: bool = True) -> Path:
    """A local folder as it is, or else the hub's snapshot, with the files that loading needs."""
    if os.path.isdir(name):
        return Path(name)
    try:
        return _download_model(name, weights)
    except UserError:
        raise
    except Exception as error:  # the hub's HTTP client has failures that are no OSError
        reason = str(error).strip().partition("\n")[0]
        not_given = (
            f"'{name}' is not whole in the cache, and the hub did not give it "
            f"({type(error).__name__}: {reason}). Check the name, the network, the disk and "
            f"HF_HUB_OFFLINE. {FETCH_HINT}"
        )
        raise UserError(_refusal(name, error) or not_given) from error


def model_config(name: str, known_names: Collection[str]) -> Path:
    """A hub model's config.json alone. `known_names` are suggested for one that does not exist."""
    from huggingface_hub import errors, hf_hub_download

    try:
        commit = _pinned[-1].get(f"models/{name}") if _pinned else None
        return Path(hf_hub_download(name, "config.json", revision=commit))
    except errors.RemoteEntryNotFoundError:
        message = f"'{name}' has no config.json. Name a model in the transformers format."
        raise UserError(message) from None
    except Exception as error:
        not_given = (
            f"'{name}' is not in the cache, and the hub did not give it ({type(error).__name__}). "
            "Check the name, the network and HF_HUB_OFFLINE, or name a folder."
        )
        raise UserError(_refusal(name, error, known_names) or not_given) from error


def short_name(model: str) -> str:
    """What to call a model on the console: its hub name, even for a snapshot, or its folder's."""
    if not os.path.isdir(model):
        return model
    folder = Path(model).resolve()
    if folder.parent.name == "snapshots" and folder.parents[1].name.startswith("models--"):
        return folder.parents[1].name.removeprefix("models--").replace("--", "/")
    return folder.name


def _download_model(name: str, weights: bool) -> Path:
    snapshot = _Snapshot("model", name)
    files = list(snapshot.sizes("config.json")) or os.listdir(snapshot.folder)
    small = [file for file in files if _is_small(file)]
    try:
        snapshot.download(*small)
    except Exception:
        # transformers and vLLM cache only what they open, and that is enough.
        if any(_matches(file, _ESSENTIAL) for file in snapshot.missing(small)):
            raise
    if weights:
        snapshot.download(*_weight_files(name, snapshot.folder, files))
    return snapshot.folder


def _matches(file: str, patterns: Collection[str]) -> bool:
    return any(fnmatch(file, pattern) for pattern in patterns)


def _is_small(file: str) -> bool:
    in_place = os.path.dirname(file) in ("", "additional_chat_templates")
    return in_place and _matches(file, _SMALL_FILES)


def _weight_files(name: str, folder: Path, files: Collection[str]) -> list[str]:
    for whole in _WEIGHTS:
        if whole in files:
            return [whole]
        index = f"{whole}.index.json"
        if index in files:
            weight_map = json.loads((folder / index).read_bytes())["weight_map"]
            return sorted(set(weight_map.values()))
    # vLLM reads weights of any name, such as Mistral's consolidated.safetensors.
    others = [file for file in files if file.endswith(".safetensors") and "/" not in file]
    if others:
        return others
    raise UserError(f"No weights of '{name}' are found: no {' or '.join(_WEIGHTS)}. {FETCH_HINT}")


def _refusal(name: str, error: Exception, known_names: Collection[str] = ()) -> str | None:
    """What to tell the user, if the error says that the model is gated or does not exist."""
    from huggingface_hub import errors

    if any(isinstance(cause, errors.GatedRepoError) for cause in (error, error.__cause__)):
        return (
            f"'{name}' is gated. Ask for access at https://huggingface.co/{name}, "
            "then run `hf auth login` or set HF_TOKEN."
        )
    if isinstance(error, (errors.RepositoryNotFoundError, errors.HFValidationError)):
        suggestion = "" if name in known_names else nearest(name, known_names)
        return (
            f"'{name}' is neither a folder nor a model on the hub. Check the spelling; "
            f"for a private model, run `hf auth login`. {suggestion}"
        ).strip()
    return None


def retried(name: str, request: Callable[[], T], retries: int | None = None) -> T:
    """The result of `request`, which is made again while the hub answers 429 or 5xx.

    The libraries give up on a file within half a minute, and never repeat a request for a commit
    or for a list of files.
    """
    for seconds in RETRY_SECONDS[:retries]:
        try:
            return request()
        except Exception as error:
            status = _busy_status(error)
            if status is None:
                raise
        log.warning("The hub answers %s for %s. Asking again in %g s.", status, name, seconds)
        time.sleep(seconds)
    try:
        return request()
    except Exception as error:
        raise_if_busy(name, error)
        raise


def raise_if_busy(name: str, error: Exception) -> None:
    status = _busy_status(error)
    if status is not None:
        raise HubBusy(
            f"The hub answers {status} for {name}, however often it is asked. Run the same "
            "command again later. `hf auth login` raises the limit on requests."
        ) from error


def _busy_status(error: Exception) -> int | None:
    """The 429 or 5xx behind an error, which the libraries wrap in several others."""
    if isinstance(error, UserError):
        return None
    cause: BaseException | None = error
    while cause is not None:
        status = getattr(getattr(cause, "response", None), "status_code", None)
        if status is not None:
            return status if status == 429 or status >= 500 else None
        cause = cause.__cause__ or cause.__context__
    return None


def _write_shared(path: Path, text: str) -> None:
    """Replaces a file that other ranks may be writing at the same time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(text)
    partial.replace(path)
