"""What every reader shares: the request, the limits on a row, and the choice of a split."""

import os
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from motab_train.data.notes import Notes
from motab_train.errors import UserError
from motab_train.utils.console import progress

MAX_ROW_CHARACTERS = 16_000_000
MAX_NESTING = 32

T = TypeVar("T")
Row = dict[str, Any]
Rows = Iterator[tuple[str, Row]]


@dataclass(frozen=True, slots=True)
class Source:
    path: str
    split: str | None = None
    subset: str | None = None
    encoding: str | None = None
    named_columns: tuple[str, ...] = ()
    """Columns that the user has named, which help to tell a header from a title."""
    select: Callable[[list[str]], list[str]] = list
    """Given a columnar source's columns, returns those to read."""
    only_hints: bool = False
    """The split and subset are a benchmark's on the hub, which a local copy need not name."""
    choices: list[str] = field(default_factory=list, compare=False)
    """What the readers chose, such as a split, for the line that says what was read."""
    _notes: Notes = field(default_factory=Notes, compare=False)
    _chosen: set[str] = field(default_factory=set, compare=False)
    """The keys, such as `split`, by which a reader has picked a part."""

    def _note(self, what: str) -> None:
        self._notes.add(self.path, what, counted=False)


class BadRow(UserError):
    """A row that cannot be asked, in a source whose other rows can."""

    def __init__(self, cause: str, fix: str = "", location: str = "") -> None:
        super().__init__(f"{location}: {cause}. {fix}")
        self.cause, self.fix = cause, fix

    def __reduce__(self) -> tuple[Any, ...]:
        return UserError, self.args  # Errors are pickled to the other ranks.


def counted(shards: Collection[T], source: Source) -> Iterator[T]:
    """The shards, with a bar that appears if they take long."""
    with progress(f"Reading {source.path}", len(shards), unit="file") as bar:
        for shard in shards:
            yield shard
            bar.update()


@contextmanager
def reported(source: Source, kind: str, *errors: type[Exception]) -> Iterator[None]:
    errors += (OSError, EOFError, zlib.error)
    try:
        yield
    except errors as error:
        cause = f"{source.path} cannot be read as {kind} ({error})."
        raise UserError(f"{cause} Check that it is complete, or save it again.") from None


def too_long(location: str) -> UserError:
    limit = f"the limit of {MAX_ROW_CHARACTERS:,} characters"
    return UserError(f"{location}: the row is longer than {limit}. Shorten or remove it.")


def too_deep(location: str) -> UserError:
    limit = f"the limit of {MAX_NESTING} levels"
    return UserError(f"{location}: the row is nested deeper than {limit}. Flatten or remove it.")


def check_expansion(path: str, size: int) -> None:
    """For what is unpacked whole, where a small file could fill the memory."""
    path = os.path.expanduser(path)
    if size > 2**25 and os.path.isfile(path) and size > 100 * os.path.getsize(path):
        raise UserError(
            f"{path} expands beyond the limit of 32 MiB and 100 times its size. Look for a huge "
            "cell, or save it as CSV or JSON Lines."
        )


def check_names(location: str, names: list[str]) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise UserError(f"{location}: {count} columns are named '{name}'. Keep one.")


def check_limits(location: str, row: Row) -> None:
    size = 0
    level: list[Any] = [row]
    for _ in range(MAX_NESTING):
        values = [value for c in level for value in (c.values() if isinstance(c, dict) else c)]
        size += sum([len(value) for value in values if isinstance(value, (str, bytes))])
        if size > MAX_ROW_CHARACTERS:
            raise too_long(location)
        if not (level := [value for value in values if isinstance(value, (dict, list, tuple))]):
            return
    raise too_deep(location)


def choose_split(source: Source, splits: Collection[str]) -> str:
    return choose(source, "split", splits, "train")


def choose(source: Source, key: str, names: Collection[str], default: str) -> str:
    """The split or the subset that is asked for, or else the only one, or else the default."""
    source._chosen.add(key)
    name = (asked := getattr(source, key)) or default
    if len(names) == 1 and (source.only_hints or not asked):
        (name,) = names
    if name not in names:
        fix = f"Set data.{key} to one of: {', '.join(names)}."
        raise UserError(f"{source.path} has no {key} '{name}'. {fix}")
    if len(names) > 1:
        source.choices.append(f"{key} '{name}' of {', '.join(names)}")
    return name


def note_no_splits(source: Source) -> None:
    # Not an error: a recipe written for a hub data set is often pointed at a file.
    if source.split and not source.only_hints and "split" not in source._chosen:
        source._note(f"has no splits, so data.split={source.split} is not used")
