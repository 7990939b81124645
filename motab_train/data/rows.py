"""What every reader of rows shares: the request, its warnings, the limits, and a file's text."""

import codecs
import io
import json
import logging
import os
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from motab_train.data.cells import Cell, Row
from motab_train.errors import UserError
from motab_train.utils.console import progress

log = logging.getLogger(__name__)

MAX_ROW_CHARACTERS = 16_000_000
MAX_NESTING = 32

T = TypeVar("T")
Rows = Iterator[tuple[str, Row]]
"""Each row after its location, such as `questions.csv, line 3`."""

# The decoder works a block ahead of the reader, so its own error cannot name a line. It leaves
# this lone surrogate instead, which no valid text contains.
_UNDECODABLE = "\udcff"
_MARK_ERRORS = "motab_train.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (_UNDECODABLE, error.end))

_NOT_TEXT = {
    _UNDECODABLE: "this is not {encoding} text. Save the file as UTF-8. For questions, you can "
    "name its encoding instead, such as data.encoding=cp1252 for Western European Windows.",
    "\0": "there is a NUL character in this {encoding} text. Remove it, or set data.encoding.",
}
# A newline in the wrong byte order, which is no character. Without a byte-order mark, a first
# letter such as U+4E00 looks like ASCII in the opposite order.
_NOT_UTF_16 = _NOT_TEXT | {
    "\u0a00": "this is not {encoding} text. Save the file as UTF-8, or set data.encoding.",
}
_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")
_BLOCK = 2**20
# The words by which `datasets` tells a split, so that a folder is split here as on the hub.
_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "dev", "val"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}


def split_kind(name: str) -> str:
    """`train`, `validation` or `test`, if a word of the name says so. Otherwise empty."""
    for word in re.split(r"[-._ 0-9/]", name.lower()):
        if word in _SPLIT_WORDS:
            return _SPLIT_WORDS[word]
    return ""


class Warnings:
    """A source's warnings: each kind once, with its first place and its count."""

    def __init__(self, held: bool = False) -> None:
        """Warnings that are `held` wait for `log`. Others are logged as they first occur."""
        self._held = held
        self._first: dict[str, str] = {}
        self._rows: Counter[str] = Counter()

    def add(self, location: str, what: str) -> None:
        """For what is the matter with one row."""
        self.add_once(location, what)
        self._rows[what] += 1

    def add_once(self, location: str, what: str) -> None:
        """For what is the matter with the whole source."""
        if what in self._first:
            return
        self._first[what] = f"{location} {what}".strip()
        if not self._held:
            log.warning("%s %s.", location, what)

    def log(self, path: str) -> None:
        lines = []
        for what, first in self._first.items():
            count = self._rows[what]
            lines.append(f"{first} ({count:,} rows)." if count > 1 else f"{first}.")
        if len(lines) > 1:
            lines = [f"{path}:", *(line.removeprefix(path).lstrip(", /") for line in lines)]
        if lines:
            log.warning("%s", "\n  - ".join(lines))


@dataclass(frozen=True, slots=True)
class Source:
    """What to read, and what the readers have to say about it."""

    path: str
    split: str | None = None
    subset: str | None = None
    encoding: str | None = None
    encoding_is_hint: bool = False
    """The encoding was named for another file, so it applies only if this one is not Unicode."""
    split_is_hint: bool = False
    """The split and subset are a benchmark's on the hub, which a local copy need not name."""
    held_out: bool = False
    """It is read as a benchmark, so its training split is the last that is wanted."""
    named_columns: tuple[str, ...] = ()
    """Columns that the user has named, which help to tell a header from a title."""
    select: Callable[[list[str]], list[str]] = list
    """Given a columnar source's columns, returns those to read."""
    warnings: Warnings = field(default_factory=Warnings, compare=False)
    choices: list[str] = field(default_factory=list, compare=False)
    """What the readers chose, such as a split, for the line that says what was read."""
    keys_used: set[str] = field(default_factory=set, compare=False)
    """The keys, such as `split`, by which a reader has picked a part."""

    def warn(self, what: str) -> None:
        self.warnings.add_once(self.path, what)

    def choose_split(self, splits: Collection[str]) -> str:
        is_ours_to_choose = self.held_out and not self.split
        default = self._held_out_split(splits) if is_ours_to_choose else "train"
        return self.choose("split", splits, default)

    def _held_out_split(self, splits: Collection[str]) -> str:
        for kind in ("test", "validation", "", "train"):
            if kind in splits:
                return kind
            names = [name for name in splits if split_kind(name) == kind]
            if len(names) == 1:
                return names[0]
            if names:
                break
        raise UserError(
            f"{self.path} has the splits {', '.join(splits)}, and no one of them is clearly the "
            "benchmark. Name that one `test`, or give it a file of its own."
        )

    def choose(self, key: Literal["split", "subset"], names: Collection[str], default: str) -> str:
        """The split or the subset that is asked for, or else the only one, or else the default."""
        self.keys_used.add(key)
        asked = self.split if key == "split" else self.subset
        if len(names) == 1 and (self.split_is_hint or not asked):
            return next(iter(names))
        name = asked or default
        if name not in names:
            fix = f"Set data.{key} to one of: {', '.join(names)}."
            raise UserError(f"{self.path} has no {key} '{name}'. {fix}")
        if len(names) > 1:
            self.choices.append(f"{key} '{name}' of {', '.join(names)}")
        return name

    def with_progress(self, files: Collection[T]) -> Iterator[T]:
        """The files, with a bar that appears if they take long."""
        with progress(f"Reading {self.path}", len(files), unit="file") as bar:
            for file in files:
                yield file
                bar.update()

    @contextmanager
    def read_as(self, kind: str, *errors: type[Exception]) -> Iterator[None]:
        """Turns the errors of a damaged file into a message that names it."""
        errors += (OSError, EOFError, zlib.error)
        try:
            yield
        except errors as error:
            cause = f"{self.path} cannot be read as {kind} ({error})."
            raise UserError(f"{cause} Check that it is complete, or save it again.") from None


class BadRow(UserError):
    """A row that cannot be asked, in a source whose other rows can."""

    def __init__(self, cause: str, fix: str, location: str = "") -> None:
        super().__init__(f"{location}: {cause}. {fix}")
        self.cause = cause
        self.fix = fix

    def __reduce__(self) -> tuple[type[UserError], tuple[object, ...]]:
        return UserError, self.args  # Errors are pickled to the other ranks.


class TextFile:
    """A file's text, with every kind of line end read as a newline."""

    def __init__(self, file: io.BufferedReader, source: Source) -> None:
        self.path = source.path
        head = file.peek(4096)[:4096]
        # This tells UTF-8, 16 and 32 apart, in any text. It never guesses a code page, as a
        # statistical detector would: on short files such guesses are often silently wrong.
        self._encoding: str = json.detect_encoding(head)
        if source.encoding and self._encoding not in _WITH_BYTE_ORDER_MARK:
            already_right = source.encoding_is_hint and _decodes(file, self._encoding)
            if not already_right:
                self._encoding = source.encoding
        try:
            self._stream = io.TextIOWrapper(file, self._encoding, _MARK_ERRORS)
        except LookupError:
            cause = f"data.encoding={self._encoding} is not a text encoding."
            raise UserError(f"{cause} Use a name such as cp1252, latin-1 or gbk.") from None
        self.opening = head.decode(self._encoding, "ignore").lstrip()

    def location(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def lines(self) -> Iterator[str]:
        lines = iter(lambda: self._stream.readline(MAX_ROW_CHARACTERS + 1), "")
        for number, line in enumerate(lines, 1):
            self._check(line, number)
            if len(line) > MAX_ROW_CHARACTERS and not line.endswith("\n"):
                raise too_long(self.location(number))
            # Files that were joined with `cat` have a byte-order mark at the start of each part.
            yield line.lstrip("\ufeff")

    def read(self) -> str:
        blocks: list[str] = []
        while block := self._stream.read(_BLOCK):
            blocks.append(block)
            check_expansion(self.path, len(blocks) * _BLOCK)
        text = "".join(blocks)
        self._check(text, 1)
        return text

    def _check(self, text: str, first_line: int) -> None:
        problems = _NOT_UTF_16 if self._encoding.startswith("utf-16-") else _NOT_TEXT
        for mark, problem in problems.items():
            if mark in text:
                line = first_line + text.count("\n", 0, text.index(mark))
                cause = problem.format(encoding=self._encoding.upper())
                raise UserError(f"{self.location(line)}: {cause}")


def _decodes(file: io.BufferedReader, encoding: str) -> bool:
    """Whether the whole file is valid in the encoding. Leaves the file at its start."""
    blocks = iter(lambda: file.read(_BLOCK), b"")
    try:
        return not any("\0" in text for text in codecs.iterdecode(blocks, encoding))
    except UnicodeError:
        return False
    finally:
        file.seek(0)


def check_limits(location: str, row: Row) -> None:
    size = 0
    containers: list[Cell] = [row]
    for _ in range(MAX_NESTING):
        values: list[Cell] = []
        for container in containers:
            values += container.values() if isinstance(container, dict) else container
        size += sum([len(value) for value in values if isinstance(value, (str, bytes))])
        if size > MAX_ROW_CHARACTERS:
            raise too_long(location)
        containers = [value for value in values if isinstance(value, (dict, list, tuple))]
        if not containers:
            return
    raise too_deep(location)


def check_expansion(path: str, size: int) -> None:
    """For what is unpacked whole, where a small file could fill the memory."""
    path = os.path.expanduser(path)
    if size > 2**25 and os.path.isfile(path) and size > 100 * os.path.getsize(path):
        raise UserError(
            f"{path} expands beyond the limit of 32 MiB and 100 times its size. Look for a huge "
            "cell, or save it as CSV or JSON Lines."
        )


def too_long(location: str) -> UserError:
    limit = f"the limit of {MAX_ROW_CHARACTERS:,} characters"
    return UserError(f"{location}: the row is longer than {limit}. Shorten or remove it.")


def too_deep(location: str) -> UserError:
    limit = f"the limit of {MAX_NESTING} levels"
    return UserError(f"{location}: the row is nested deeper than {limit}. Flatten or remove it.")
