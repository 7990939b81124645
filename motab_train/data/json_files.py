"""Rows of JSON Lines and JSON files."""

import json
import re
from collections import Counter

from motab_train.data.cells import Cell, Number, Row, root_column
from motab_train.data.columns import QUESTION_COLUMNS
from motab_train.data.rows import Rows, Source, TextFile, too_deep
from motab_train.errors import UserError

_NOT_SPACE = re.compile(r"\S|\Z")
_NESTING_KEYS = ("paragraphs", "qas", "qa_pairs", "questions")


def read_json_lines(file: TextFile) -> Rows:
    for number, line in enumerate(file.lines(), 1):
        cursor = _Cursor(file, line.rstrip(), number)
        while cursor.peek():
            yield _row(cursor.location, cursor.value())
            cursor.take(",")


def read_json(file: TextFile, source: Source) -> Rows:
    """Reads a list of rows, rows one after another, or an object that holds rows or lists."""
    for location, row in _top_rows(file, source):
        yield from _unnested(location, row, source, len(_NESTING_KEYS))


def _top_rows(file: TextFile, source: Source) -> Rows:
    cursor = _Cursor(file, file.read().rstrip())
    if cursor.peek() == "{":
        location = cursor.location
        first = cursor.value()
        if cursor.peek() or _has_question(first, source):
            yield location, first
        else:
            yield from _wrapped_rows(location, first, file.path, source)
        cursor.take(",")
    while cursor.peek():
        if cursor.take("["):
            yield from _list_items(cursor)
        else:
            yield _row(cursor.location, cursor.value())
            cursor.take(",")


def _wrapped_rows(location: str, document: Row, path: str, source: Source) -> Rows:
    """The rows of a file that is one object: in a list for each split, or each under its id."""
    lists = _lists_of_rows(document)
    if lists:
        split = source.choose_split(lists)
        for number, value in enumerate(lists[split], 1):
            yield _row(f"{path}, row {number} of '{split}'", value)
    elif all(isinstance(row, dict) for row in document.values()):
        for key, row in document.items():
            yield f"{path}, row '{key}'", {"id": key} | row
    else:
        yield location, document


def _lists_of_rows(document: Row) -> dict[str, list[Cell]]:
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    of_objects = {key: value for key, value in lists.items() if _is_list_of(dict, value)}
    # Lists of text side by side are more often columns, whose answers would be lost, than splits.
    if of_objects or len(lists) > 1:
        return of_objects
    return {key: value for key, value in lists.items() if _is_list_of(str, value)}


def _list_items(cursor: "_Cursor") -> Rows:
    number = 0
    while not cursor.take("]"):
        number += 1
        # The line alone says little when the whole list is on one.
        yield _row(f"{cursor.location} (row {number})", cursor.value())
        if not cursor.take(",") and cursor.peek() != "]":
            raise cursor.broken("a comma or the closing ] is missing")


def _unnested(location: str, row: Row, source: Source, depth: int) -> Rows:
    """SQuAD and DROP keep several questions under their passage. Each gets a row with it."""
    key = next((key for key in _NESTING_KEYS if _is_list_of(dict, row.get(key))), None)
    if key is None or not depth or _has_question(row, source):
        yield location, row
        return
    shared = {name: value for name, value in row.items() if name not in (key, "id")}
    for number, value in enumerate(row[key], 1):
        place, inner = _row(f"{location}, item {number} of '{key}'", value)
        yield from _unnested(place, shared | inner, source, depth - 1)


def _row(location: str, value: Cell) -> tuple[str, Row]:
    if type(value) is str:  # and not a Number
        return location, {"question": value}
    if not isinstance(value, dict):
        raise UserError(f'{location}: a row must be a JSON object, such as {{"question": "..."}}.')
    return location, value


def _has_question(row: Row, source: Source) -> bool:
    return any(root_column(row, name) for name in (*QUESTION_COLUMNS, *source.named_columns))


def _is_list_of(kind: type, value: Cell) -> bool:
    return isinstance(value, list) and bool(value) and type(value[0]) is kind


class _RepeatedKey(ValueError):
    pass


def _object(pairs: list[tuple[str, Cell]]) -> Row:
    row = dict(pairs)
    if len(row) < len(pairs):
        [(repeated, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise _RepeatedKey(repeated)
    return row


class _Cursor:
    """A position in JSON text that knows its line, so that a message can name a row's."""

    _decoder = json.JSONDecoder(
        object_pairs_hook=_object,
        parse_int=Number,
        parse_float=Number,
        # Python writes a missing value of a pandas table as NaN.
        parse_constant=lambda word: None if word == "NaN" else Number(word),
    )

    def __init__(self, file: TextFile, text: str, line: int = 1) -> None:
        self._file = file
        self._text = text
        self._line = line
        self._position = 0

    @property
    def location(self) -> str:
        return self._file.location(self._line)

    def peek(self) -> str:
        """Skips white space, and returns the next character, or nothing at the end."""
        match = _NOT_SPACE.search(self._text, self._position)
        assert match
        self._move_to(match.start())
        return match[0]

    def take(self, character: str) -> bool:
        """Steps over the character, if it comes next."""
        if self.peek() != character:
            return False
        self._position += 1
        return True

    def value(self) -> Cell:
        try:
            value, end = self._decoder.raw_decode(self._text, self._position)
        except json.JSONDecodeError as error:
            self._move_to(error.pos)
            raise self.broken(f"{error.msg.removesuffix(' at')} at column {error.colno}") from None
        except _RepeatedKey as key:
            raise UserError(f"{self.location}: the key '{key}' is repeated. Keep one.") from None
        except RecursionError:
            raise too_deep(self.location) from None
        self._move_to(end)
        return value

    def broken(self, cause: str) -> UserError:
        fix = "Write each backslash twice." if "escape" in cause else "Fix or remove the row."
        return UserError(f"{self.location}: not valid JSON ({cause}). {fix}")

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position
