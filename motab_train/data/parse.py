"""Turning rows into questions."""

import re
from collections.abc import Iterable
from typing import Any

from motab_train.config.settings import DataSettings
from motab_train.data import columns as names
from motab_train.data import dialogue, warnings
from motab_train.data import options as choices
from motab_train.data.columns import Columns, no_column
from motab_train.data.dialogue import as_turns, content_text, earlier_turns, split_turns
from motab_train.data.gold import Letters, answer_text
from motab_train.data.notes import Notes
from motab_train.data.options import Options, read_options
from motab_train.data.paths import MISSING, lookup, paths_in, plain_name, root_column
from motab_train.data.prompts import Prompts
from motab_train.data.question import History, Question
from motab_train.data.rows import BadRow, Row
from motab_train.data.values import as_text, plain
from motab_train.errors import UserError

NO_ANSWER = "notfound"  # NuminaMath's word for one that it could not extract
SURROGATE = re.compile("[\ud800-\udfff]")
LOST_BACKSLASH = warnings.LOST_BACKSLASH
# With no column of media, only a tag that stands alone or runs into the text: not "the <img> tag".
_PLACEHOLDER = r"<\|?(?:image|img|video|audio|vision)[ _]?\w{0,5}\|?>"
_ANY_PLACEHOLDER = re.compile(_PLACEHOLDER, re.IGNORECASE)
_BARE_PLACEHOLDER = re.compile(rf"\A{_PLACEHOLDER}(?! )|\n{_PLACEHOLDER}\s*\Z", re.IGNORECASE)


class RowParser:
    """JSON rows need not share their keys, so columns are chosen for each set of keys."""

    def __init__(
        self, data: DataSettings, prompts: Iterable[str] = (), whole_rows: bool = False
    ) -> None:
        self.data, self.whole_rows = data, whole_rows
        self.prompts = Prompts(data.prompt, tuple(prompts))
        self.letters = Letters(data.answer_form, self.note)
        self.columns_seen: dict[str, None] = {}
        self.layouts: dict[str, None] = {}
        """A description of each choice of columns."""
        self._columns: dict[tuple[str, ...], Columns] = {}
        self._notes = Notes(held=True)

    def select(self, columns: list[str]) -> list[str]:
        """The columns to read from a source whose rows all have the same ones."""
        names.require_named(self.data.path, columns, names.named_columns(self.data))
        self._columns_of(self.data.path, tuple(columns))
        return self.select_in_shard(columns)

    def select_in_shard(self, columns: list[str]) -> list[str]:
        """As `select`, where another shard may have the columns that this one lacks."""
        self.columns_seen.update(dict.fromkeys(columns))
        try:
            chosen = self._columns_of(self.data.path, tuple(columns))
        except UserError:
            return columns  # Its first row raises this again, with its location.
        if self.whole_rows:
            return columns
        for column in chosen.unread:
            if not self.prompts.shows(column):
                self._warn(_left_out(column))
        paths = (*chosen.used, *self.data.where, *self.prompts.columns)
        needed = {root_column(columns, path) for path in paths}
        return [column for column in columns if column in needed]

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        """None when the question is empty."""
        columns = self._columns_of(location, tuple(row))
        try:
            history, text, inner_options = self._asked(location, columns, row)
        except BadRow as fault:
            raise BadRow(fault.cause, fault.fix, location) from None
        if text is None:
            return None
        options, letter = self._options(location, columns, row, text, inner_options)
        text = self._with_passages(columns, row, text, history)
        if options and not options.are_in(text) and not self.prompts.shows(*columns.options):
            text = f"{text.rstrip()}\n\n{options}"
        answer, solution = self._answer(location, columns, row, options, letter)
        name = as_text(cell(row, columns.id)) or str(position)
        question = Question(name, text, answer, solution, history, self._kept(location, row))
        self._check_text(location, question)
        self._note_unread(location, columns, row)
        return question

    def note(self, location: str, what: str) -> None:
        self._notes.add(location, what)

    def log_notes(self) -> None:
        self._notes.log(self.data.path)

    def _warn(self, what: str) -> None:
        self._notes.add(self.data.path, what, counted=False)

    def _note_all(self, questions: list[Question]) -> None:
        answers = list({name: None for each in self._columns.values() for name in each.answers})
        for doubt in warnings.doubts_of_all(questions, self.data, answers, self.whole_rows):
            self._warn(doubt)

    def _note_unread(self, location: str, columns: Columns, row: Row) -> None:
        """Columns such as `hint`, and fields such as `meta.context` in objects not shown whole."""
        whole = (*columns.passages, *columns.options, *columns.answers, *self.data.ignore_columns)
        read = (*columns.used, *self.data.ignore_columns, f"{columns.question}.choices")
        for column, value in row.items():
            paths = [column] if column in columns.unread and value and as_text(value) else []
            if not paths and isinstance(value, dict) and column not in whole:
                paths = [f"{column}.{key}" for key in value if value[key] and names.may_belong(key)]
            for path in paths:
                if path not in read and not self.prompts.shows(column):
                    self.note(location, _left_out(path))

    def _columns_of(self, location: str, keys: tuple[str, ...]) -> Columns:
        if (columns := self._columns.get(keys)) is None:
            columns = self._columns[keys] = names.choose_columns(location, keys, self.data)
            self.layouts[str(columns)] = None
            if others := [c for c in columns.passed_over if not self.prompts.shows(c)]:
                chosen = f"'{columns.question}' (not {names.listed(others)}; data.question_column)"
                self._warn(f"has several columns that ask, and the question is {chosen}")
            for message in self.prompts.doubts(keys, (*columns.passages, *columns.options)):
                self._notes.add("", message.removesuffix("."), counted=False)
        return columns

    def _asked(self, location: str, columns: Columns, row: Row) -> tuple[History, str | None, Any]:
        """The earlier turns, the question's own text, and any options that are stored with it."""
        if (value := lookup(row, columns.question)) is MISSING:
            raise no_column(location, columns.question, "data.question_column", paths_in(row))
        history: History = ()
        options = None
        if (turns := as_turns(columns.question, value)) is not None:
            history, text = split_turns(turns)
            is_dialogue = plain_name(columns.question) in dialogue.CHAT_COLUMNS
            if text and dialogue._role(turns[-1]) == "assistant" and not is_dialogue:
                self.note(location, "ends with the assistant's opening, which is dropped")
        elif isinstance(value, dict) and "stem" in value:
            text, options = as_text(value["stem"]), value.get("choices")
        elif isinstance(value, list) and isinstance(value[0], dict) and "type" in value[0]:
            text = content_text(value)
        elif isinstance(value, (list, dict, bool)):
            raise UserError(
                f"{location}: '{columns.question}' must be text or a list of chat messages. Give "
                "each question a row of its own, or set data.question_column, which can be a "
                f"path such as {next(iter(paths_in({columns.question: value})))}."
            )
        else:
            text = as_text(value)
        if extra := as_text(cell(row, columns.extra_input)):
            text = f"{text}\n\n{extra}" if text else extra
        if columns.history:
            history = earlier_turns(columns.history, row[columns.history]) + history
        if history or columns.system or self.data.system:
            history = self._with_system(location, content_text(cell(row, columns.system)), history)
        return history, text, options

    def _with_system(self, location: str, column: str | None, history: History) -> History:
        """Templates take one system message, and only at the start."""
        own = dict.fromkeys(filter(None, [column, *(t for role, t in history if role == "system")]))
        turns = tuple(turn for turn in history if turn[0] != "system")
        if len(own) > 1:
            self.note(location, "has several system messages, which are joined at the start")
        system = "\n\n".join(own)
        if self.data.system is not None:
            if system and system != self.data.system:
                self.note(location, "has a system message, which data.system replaces")
            system = self.data.system
        return (("system", system), *turns) if system else turns

    def _with_passages(self, columns: Columns, row: Row, text: str, history: History) -> str:
        for column in reversed(columns.passages):
            passage = None if self.prompts.shows(column) else _paragraphs(row[column])
            said = (text, *(earlier for _, earlier in history))
            if passage and not any(passage.strip() in part for part in said):
                text = f"{passage.rstrip()}\n\n{text}"
        return text

    def _options(
        self, location: str, columns: Columns, row: Row, text: str, value: Any
    ) -> tuple[Options | None, str | None]:
        """The options, and the right letter where their columns tell it."""
        letter = None
        options: Options | None
        if len(columns.options) > 1:
            cells = {column: row[column] for column in columns.options}
            if names.is_wrong_option(columns.options[1]):
                options, letter = choices.shuffled_options(list(cells.values()), text)
            elif self._are_operands(location, columns, row, text):
                return None, None
            else:
                options = choices.options_in_columns(cells)
        else:
            value = cell(row, columns.options[0]) if columns.options else value
            if value is None or as_text(value) is None:
                return None, None
            if (options := read_options(value)) is None:
                column = columns.options[0] if columns.options else columns.question
                raise UserError(
                    f"{location}: cannot tell the options apart in '{column}' "
                    f"({as_text(value)!r:.80}). Write them as a list, or set "
                    f"data.ignore_columns={column}; data.prompt can show {{row.{column}}} as it is."
                )
        return (options, letter) if options.texts else (None, None)

    def _are_operands(self, location: str, columns: Columns, row: Row, text: str) -> bool:
        """Whether columns `a`, `b` and perhaps `c` are a problem's numbers, and not options."""
        if columns.options not in (("a", "b"), ("a", "b", "c")):
            return False
        values = [as_text(row[column]) or "" for column in columns.options]
        answers = [(as_text(cell(row, column)) or "").strip("() ") for column in columns.answers]
        lettered = any(answer.lower() in columns.options for answer in answers)
        if lettered or any(re.search(r"[^\W\d]{2}", value) for value in values):
            return False
        for column, value in zip(columns.options, values, strict=True):
            if value not in text and not self.prompts.shows(column):
                self.note(location, _left_out(column))
        return True

    def _answer(
        self, location: str, columns: Columns, row: Row, options: Options | None, letter: str | None
    ) -> tuple[str | None, str | None]:
        """The answer and the solution."""
        solution = _paragraphs(cell(row, columns.solution))
        if letter:
            return letter, solution
        for column in columns.answers:
            value = cell(row, column)
            if options:
                answer = self.letters.letter(location, value, options)
            else:
                answer = answer_text(value, column)
            if answer not in (None, NO_ANSWER):
                return answer, solution
        return solution, solution

    def _kept(self, location: str, row: Row) -> Row:
        for path in self.prompts.columns:
            if (value := lookup(row, path)) is MISSING:
                raise no_column(location, path, f"a prompt has {{row.{path}}}", paths_in(row))
            if as_text(value) is None:
                self.note(location, f"has nothing for {{row.{path}}}, which is left empty")
        kept = row if self.whole_rows else [root_column(row, path) for path in self.prompts.columns]
        return {column: plain(row[column]) for column in kept if column is not None}

    def _check_text(self, location: str, question: Question) -> None:
        shown = [question.question, *(text for _, text in question.history)]
        rest = [question.id, question.answer, question.solution, as_text(question.row or None)]
        if any(text and not text.isascii() and SURROGATE.search(text) for text in (*shown, *rest)):
            raise UserError(f"{location}: the text holds half of a Unicode character. Fix the row.")
        for text in filter(_ANY_PLACEHOLDER.search, shown):
            columns = self.columns_seen.keys() - self.data.ignore_columns
            if _BARE_PLACEHOLDER.search(text) or any(map(dialogue._MEDIA.search, columns)):
                cause = "it asks about an image, a video or a sound"
                raise BadRow(cause, "The models read only text: remove the row.", location)
        for doubt in warnings.doubts(question, " ".join(shown)):
            self.note(location, doubt)


def cell(row: Row, path: str | None) -> Any:
    value = None if path is None else row[path] if path in row else lookup(row, path)
    return None if value is MISSING else value


def _paragraphs(value: Any) -> str | None:
    if isinstance(value, list) and all(isinstance(part, str) for part in value):
        value = "\n\n".join(value)
    return as_text(value)


def _left_out(column: str) -> str:
    fix = f"add {{row.{column}}} to data.prompt, or list it in data.ignore_columns"
    return f"has a column '{column}' that the models are not shown: {fix}"
