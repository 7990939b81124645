"""Rows of JSON Lines and JSON files."""

import json
import re
from collections import Counter
from typing import Any

from motab_train.data.columns import QUESTION_COLUMNS
from motab_train.data.paths import root_column
from motab_train.data.rows import Row, Rows, Source, choose_split, too_deep
from motab_train.data.text import TextFile
from motab_train.data.values import Number
from motab_train.errors import UserError

NOT_SPACE = re.compile(r"\S|\Z")
NESTED = ("paragraphs", "qas", "qa_pairs", "questions")


class RepeatedKey(ValueError):
    pass


def _object(pairs: list[tuple[str, Any]]) -> Row:
    if len(row := dict(pairs)) < len(pairs):
        raise RepeatedKey(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return row


DECODER = json.JSONDecoder(
    object_pairs_hook=_object,
    parse_int=Number,
    parse_float=Number,
    # Python writes a missing value of a pandas table as NaN.
    parse_constant=lambda word: None if word == "NaN" else Number(word),
)


class Cursor:
    """A position in JSON text that knows its line."""

    def __init__(self, file: TextFile, text: str, line: int = 1) -> None:
        self.file, self.text, self.line, self.position = file, text, line, 0

    @property
    def location(self) -> str:
        return self.file.location(self.line)

    def move_to(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def peek(self) -> str:
        """Skips white space, and returns the next character, or nothing at the end."""
        match = NOT_SPACE.search(self.text, self.position)
        assert match
        self.move_to(match.start())
        return match[0]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self.position += found
        return found

    def broken(self, cause: str) -> UserError:
        fix = "Write each backslash twice." if "escape" in cause else "Fix or remove the row."
        return UserError(f"{self.location}: not valid JSON ({cause}). {fix}")

    def value(self) -> Any:
        try:
            value, end = DECODER.raw_decode(self.text, self.position)
        except json.JSONDecodeError as error:
            self.move_to(error.pos)
            raise self.broken(f"{error.msg.removesuffix(' at')} at column {error.colno}") from None
        except RepeatedKey as key:
            raise UserError(f"{self.location}: the key '{key}' is repeated. Keep one.") from None
        except RecursionError:
            raise too_deep(self.location) from None
        self.move_to(end)
        return value


def _row(location: str, value: Any) -> tuple[str, Row]:
    if type(value) is str:
        return location, {"question": value}
    if not isinstance(value, dict):
        raise UserError(f'{location}: a row must be a JSON object, such as {{"question": "..."}}.')
    return location, value


def read_json_lines(file: TextFile, source: Source) -> Rows:
    for number, line in enumerate(file.lines(), 1):
        cursor = Cursor(file, line.rstrip(), number)
        while cursor.peek():
            yield _row(cursor.location, cursor.value())
            cursor.take(",")


def read_json(file: TextFile, source: Source) -> Rows:
    """Reads a list of rows, rows one after another, or an object that holds rows or lists."""
    for location, row in _top_rows(file, source):
        yield from _unnested(location, row, source, len(NESTED))


def _unnested(location: str, row: Row, source: Source, depth: int) -> Rows:
    """SQuAD and DROP keep several questions under their passage. Each gets a row with it."""
    key = next((key for key in NESTED if _is_list_of(dict, row.get(key))), None)
    if key is None or not depth or _has_question(row, source):
        yield location, row
        return
    shared = {name: value for name, value in row.items() if name not in (key, "id")}
    for number, inner in enumerate(row[key], 1):
        place = f"{location}, item {number} of '{key}'"
        yield from _unnested(place, shared | _row(place, inner)[1], source, depth - 1)


def _top_rows(file: TextFile, source: Source) -> Rows:
    cursor = Cursor(file, file.read().rstrip())
    if cursor.peek() == "{":
        location, first = cursor.location, cursor.value()
        holds_rows = not cursor.peek() and not _has_question(first, source)
        if holds_rows and (lists := _lists_of_rows(first)):
            split = choose_split(source, lists)
            for number, value in enumerate(lists[split], 1):
                yield _row(f"{file.path}, row {number} of '{split}'", value)
        elif holds_rows and all(isinstance(row, dict) for row in first.values()):
            for key, row in first.items():
                yield f"{file.path}, row '{key}'", {"id": key} | row
        else:
            yield location, first
        cursor.take(",")
    while cursor.peek():
        if cursor.take("["):
            yield from _list_items(cursor)
        else:
            yield _row(cursor.location, cursor.value())
            cursor.take(",")


def _list_items(cursor: Cursor) -> Rows:
    number = 0
    while not cursor.take("]"):
        number += 1
        # The line alone says little when the whole list is on one.
        yield _row(f"{cursor.location} (row {number})", cursor.value())
        if not cursor.take(",") and cursor.peek() != "]":
            raise cursor.broken("a comma or the closing ] is missing")


def _lists_of_rows(document: Row) -> dict[str, list[Any]]:
    lists = {key: value for key, value in document.items() if _is_list_of(dict, value)}
    # Lists of text side by side are more often columns, whose answers would be lost, than splits.
    alone = sum(isinstance(value, list) for value in document.values()) == 1
    return lists or {k: v for k, v in document.items() if alone and _is_list_of(str, v)}


def _has_question(row: Row, source: Source) -> bool:
    return any(root_column(row, name) for name in (*QUESTION_COLUMNS, *source.named_columns))


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and bool(value) and type(value[0]) is kind
