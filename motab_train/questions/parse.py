"""Turning rows into questions."""

import json
import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

from motab_train.config.settings import DataSettings
from motab_train.errors import UserError
from motab_train.questions.columns import (
    Columns,
    choose_columns,
    find_column,
    named_columns,
    require_named,
)
from motab_train.questions.paths import root_column
from motab_train.questions.question import ROW_FIELD, Question
from motab_train.questions.rows import Row
from motab_train.questions.values import as_text, plain

log = logging.getLogger(__name__)

SURROGATE = re.compile("[\ud800-\udfff]")
# What JSON makes of \boxed and \frac when the backslash is not doubled.
LOST_BACKSLASH = re.compile("[\b\f][a-z]")


class RowParser:
    """JSON rows need not share their keys, so columns are chosen for each set of keys."""

    def __init__(
        self, data: DataSettings, prompts: Iterable[str] = (), whole_rows: bool = False
    ) -> None:
        self.data, self.whole_rows = data, whole_rows
        self._prompted = [
            n for prompt in (data.prompt, *prompts) for n in ROW_FIELD.findall(prompt)
        ]
        self._columns: dict[tuple[str, ...], Columns] = {}
        self._logged: set[tuple[str, ...]] = set()
        self._notes: Counter[str] = Counter()
        self._first_noted: dict[str, str] = {}

    def select(self, columns: list[str]) -> list[str]:
        """The columns to read from a source whose rows all have the same ones."""
        require_named(self.data.path, columns, named_columns(self.data))
        used = self._columns_of(self.data.path, tuple(columns)).used
        needed = {
            *used,
            *self._kept(columns),
            *(find_column(columns, name) for name in self.data.where),
        }
        return [column for column in columns if column in needed]

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        """None when the question is empty."""
        columns = self._columns_of(location, tuple(row))
        text = self._question_text(location, columns.question, row[columns.question])
        extra, answer, solution, name = (
            as_text(row[column]) if column else None
            for column in (columns.extra_input, columns.answer, columns.solution, columns.id)
        )
        if extra:
            text = f"{text}\n\n{extra}" if text else extra
        if text is None:
            return None
        for field in (text, answer, solution, name):
            if field and not field.isascii() and SURROGATE.search(field):
                raise UserError(
                    f"{location}: the text holds half of a Unicode character. "
                    "Fix or remove the row."
                )
        if ("\b" in text or "\f" in text) and LOST_BACKSLASH.search(text):
            self.note(location, r"has a control character; in JSON write \\frac, not \frac")
        history = (("system", self.data.system),) if self.data.system else ()
        kept = {column: plain(row[column]) for column in self._kept(row)}
        return Question(name or str(position), text, answer or solution, solution, history, kept)

    def _kept(self, columns: Collection[str]) -> list[str]:
        named = {root_column(columns, path) for path in self._prompted}
        return [column for column in columns if self.whole_rows or column in named]

    def note(self, location: str, what: str) -> None:
        self._notes[what] += 1
        self._first_noted.setdefault(what, location)

    def log_notes(self) -> None:
        for what, count in self._notes.items():
            log.warning("%s %s (rows like this: %d).", self._first_noted[what], what, count)

    def _columns_of(self, location: str, keys: tuple[str, ...]) -> Columns:
        if (columns := self._columns.get(keys)) is None:
            columns = self._columns[keys] = choose_columns(location, keys, self.data)
            if columns.used not in self._logged:
                self._logged.add(columns.used)
                level = logging.WARNING if columns.passed_over else logging.INFO
                log.log(level, "From %s: %s.", location, columns)
        return columns

    def _question_text(self, location: str, column: str, value: Any) -> str | None:
        if isinstance(value, str) and column.casefold() == "messages" and value.startswith("[{"):
            try:
                value = json.loads(value)
            except (ValueError, RecursionError):
                raise UserError(
                    f"{location}: '{column}' is not valid JSON. Write the messages as JSON."
                ) from None
        if isinstance(value, list) and all(isinstance(turn, dict) for turn in value):
            return self._user_message(location, value)
        if isinstance(value, (list, dict, bool)):
            raise UserError(
                f"{location}: '{column}' must be text or a list of chat messages. "
                "Give each question a row of its own, or set data.question_column."
            )
        return as_text(value)

    def _user_message(self, location: str, turns: list[Row]) -> str | None:
        roles = [str(turn.get("role")).casefold() for turn in turns]
        if "user" not in roles:
            return None
        if roles.count("user") > 1:
            self.note(location, "has several user messages; the first is the question")
        if "system" in roles:
            self.note(location, "has a system message, which is left out; see data.prompt")
        content = turns[roles.index("user")].get("content")
        if not isinstance(content, (list, dict)):
            return as_text(content)
        if not all(isinstance(p, dict) and isinstance(p.get("text"), str) for p in content):
            raise UserError(f"{location}: the user's message is not all text. Remove the row.")
        return as_text("\n".join(part["text"] for part in content))
