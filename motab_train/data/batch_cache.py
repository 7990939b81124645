"""Arrow batches that were streamed from the hub, kept so that they are there without a network.

A file holds a line of JSON, then a mark and an Arrow stream for each batch, since the types of a
JSON source may change between batches. Its last mark says whether the source ended there.
"""

import hashlib
import json
import logging
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from motab_train.utils import hub

log = logging.getLogger(__name__)

_BATCH, _END = b"B", b"E"

Select = Callable[[list[str]], list[str]]
Stream = Callable[[str, str | None, Select], Iterator[Any]]
"""Given a name or a folder, a commit, and what picks the columns."""


def hub_batches(
    name: str, key: tuple[str | None, ...], select: Select, choices: list[str], stream: Stream
) -> Iterator[Any]:
    """From a folder, from what `hf download` left, or else from the rows kept and the hub.

    `key` is the subset and the split. `stream` adds what it chose to `choices`.
    """
    if os.path.isdir(name):
        return stream(name, None, select)
    commit = hub.revision("dataset", name)
    folder, files = (
        hub.snapshot("dataset", name, commit),
        hub.cached_listing("dataset", name, commit),
    )
    if files and all((folder / file).exists() for file in files):
        return stream(str(folder), None, select)
    return _kept_batches(name, commit, key, select, choices, stream)


def _kept_batches(
    name: str,
    commit: str,
    key: tuple[str | None, ...],
    select: Select,
    choices: list[str],
    stream: Stream,
) -> Iterator[Any]:
    """The hub is asked only when the rows kept run out, and from the start again if it is busy."""
    from huggingface_hub import constants

    digest = hashlib.sha256(json.dumps([name, commit, *key]).encode()).hexdigest()[:32]
    folder = Path(constants.HF_ASSETS_CACHE).expanduser() / "motab-train" / "rows" / digest
    given = 0
    if found := _best(folder, select):
        path, columns = found
        with path.open("rb") as file:
            choices[:] = json.loads(file.readline())["choices"]
            while (mark := file.read(1)) == _BATCH:
                batch = pa.ipc.open_stream(file).read_all()
                given += batch.num_rows
                yield batch.select(columns)
        if mark == _END:
            return
    head: dict[str, list[str]] = {"choices": choices}

    def noted(names: list[str]) -> list[str]:
        head["names"] = names
        return select(names)

    waits = list(hub.RETRY_SECONDS)
    while True:
        choices.clear()
        copy = _Copy(folder, head)
        try:
            for batch in stream(name, commit, noted):
                copy.add(batch)
                if (new := copy.rows - given) > 0:
                    given, copy.worth_keeping = copy.rows, True
                    yield batch.slice(batch.num_rows - new)
            copy.end()
            return
        except Exception as error:
            hub.wait_if_busy(name, error, waits)
        finally:  # a reader with a limit leaves early
            copy.close()


def _best(folder: Path, select: Select) -> tuple[Path, list[str]] | None:
    """The file with most rows among those that have the columns needed."""
    for path in sorted(folder.glob("*.rows"), reverse=True):
        with path.open("rb") as file:
            head = json.loads(file.readline())
        if set(columns := select(head["names"])) <= set(head["columns"]):
            return path, columns
    return None


class _Copy:
    """A file under way. A cache that cannot be written must not stop the reading."""

    def __init__(self, folder: Path, head: dict[str, list[str]]) -> None:
        self._folder, self._head = folder, head
        self._partial = folder / f".{uuid.uuid4().hex}.partial"
        self._file: IO[bytes] | None = None
        self._columns = ""
        self._failed = self._ended = False
        self.rows, self.worth_keeping = 0, False

    def add(self, batch: Any) -> None:
        self.rows += batch.num_rows
        if self._failed:
            return
        try:
            if self._file is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._file = self._partial.open("wb")
                head = self._head | {"columns": batch.schema.names}
                self._columns = hashlib.sha256(json.dumps(head["columns"]).encode()).hexdigest()[:8]
                self._file.write(json.dumps(head).encode() + b"\n")
            self._file.write(_BATCH)
            options = pa.ipc.IpcWriteOptions(compression="zstd")
            with pa.ipc.new_stream(self._file, batch.schema, options=options) as writer:
                writer.write(batch)
        except OSError as error:
            self._fail(error)

    def end(self) -> None:
        self._ended = self.worth_keeping = True

    def close(self) -> None:
        if self._file is None:
            return
        try:
            with self._file as file:
                file.write(_END * self._ended)
                file.flush()
                os.fsync(file.fileno())
            if self.worth_keeping and not self._failed:
                path = self._folder / f"{self.rows:012}-{self._ended:d}-{self._columns}.rows"
                self._partial.replace(path)
                for shorter in self._folder.glob(f"*-{self._columns}.rows"):
                    if shorter < path:
                        shorter.unlink(missing_ok=True)
        except OSError as error:
            self._fail(error)
        finally:
            with suppress(OSError):
                self._partial.unlink()

    def _fail(self, error: OSError) -> None:
        if not self._failed:
            log.warning("These rows cannot be kept for use without a network (%s).", error)
        self._failed = True
