"""Turning a row into a question, with warnings of what will not do what its author meant."""

import re
from collections.abc import Iterable, Iterator

from motab_train.config.settings import DataSettings
from motab_train.data import dialogue
from motab_train.data.answers import (
    Letters,
    Options,
    answer_text,
    options_in_columns,
    read_options,
    shuffled_options,
)
from motab_train.data.backslashes import restored, restored_answer
from motab_train.data.cells import (
    MISSING,
    Cell,
    Row,
    as_text,
    cell_at,
    lookup,
    paths_in,
    plain,
    plain_name,
    root_column,
)
from motab_train.data.columns import (
    Columns,
    choose_columns,
    is_wrong_option,
    listed,
    may_belong,
    named_columns,
    no_column,
    require_named,
)
from motab_train.data.question import History, Prompts, Question
from motab_train.data.rows import BadRow, Warnings
from motab_train.errors import UserError

_NO_ANSWER = "notfound"  # NuminaMath's word for one that it could not extract

_SURROGATE = re.compile("[\ud800-\udfff]")
_PLACEHOLDER = r"<\|?(?:image|img|video|audio|vision)[ _]?\w{0,5}\|?>"
_ANY_PLACEHOLDER = re.compile(_PLACEHOLDER, re.IGNORECASE)
# A tag that stands alone or runs into the text, unlike that in "the <img> tag".
_BARE_PLACEHOLDER = re.compile(rf"\A{_PLACEHOLDER}(?! )|\n{_PLACEHOLDER}\s*\Z", re.IGNORECASE)
_PICTURE = re.compile(r"<(?:image|speech)>|<img [^<>]*src=|</img>|!\[[^\[\]]*\]\(\S+\.\w")
# What may be a command without its backslash, in a text that `restored` has left as it was.
_LOST_BACKSLASH = re.compile(
    r"[\a-\r](?:(?<![\t\n\r])[a-z]|(?:(?<=\t)(?:ext[a-z]{0,2}|imes|heta|anh?|frac|au|riangle|ilde)"
    r"|(?<=\r)(?:ight(?:arrow)?|ho|angle|floor|ceil)|(?<=\n)(?:eq|abla|otin|mid))(?![A-Za-z]))"
)
_TEMPLATED = re.compile(
    r"<[|\uff5c][^<>\s]{3,}>|\[/?INST\]|<<SYS>>|<(?:(?:start|end)_of_turn|tool_response)>"
    r"|\n(?:Assistant:|### Response:|<think>)\s*\Z"
)


class RowParser:
    """JSON rows need not share their keys, so columns are chosen for each set of keys."""

    holds_questions = True  # among conversations a question may repeat, and needs no answer

    def __init__(
        self, data: DataSettings, teacher_prompts: Iterable[str] = (), whole_rows: bool = False
    ) -> None:
        self.data = data
        self.whole_rows = whole_rows
        self.warnings = Warnings(held=True)
        self.letters = Letters(data.answer_form, self.warnings.add)
        self.columns_seen: dict[str, None] = {}
        self.layouts: dict[tuple[str, ...], Columns] = {}
        """The columns that were chosen among each set of keys."""
        self._prompts = Prompts(data.prompt, tuple(teacher_prompts))

    def parse(self, location: str, position: int, row: Row) -> Question | None:
        """None when the question is empty."""
        return self.question_of(location, position, restored(row))

    def question_of(self, location: str, position: int, row: Row) -> Question | None:
        columns = self._columns_of(location, tuple(row))
        try:
            history, text, inner_options = self._asked(location, columns, row)
            history = self._whole_history(location, columns, row, history)
        except BadRow as fault:
            raise BadRow(fault.cause, fault.fix, location) from None
        if text is None:
            return None

        options, letter = self._options(location, columns, row, text, inner_options)
        text = self._with_passages(columns, row, text, history)
        if options and not options.are_in(text) and not self._prompts.shows(*columns.options):
            text = f"{text.rstrip()}\n\n{options}"
        solution = _paragraphs(cell_at(row, columns.solution))
        answer = letter or self._answer(location, columns, row, options)
        if answer is None:
            answer = solution
        name = as_text(cell_at(row, columns.id)) or str(position)
        question = Question(name, text, answer, solution, history, self._kept(location, row))

        self._check_text(location, question)
        self._warn_of_unread(location, columns, row)
        return question

    def select(self, columns: list[str]) -> list[str]:
        """The columns to read from a source whose rows all have the same ones."""
        require_named(self.data.path, columns, named_columns(self.data))
        self._columns_of(self.data.path, tuple(columns))  # raises if none is the question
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
            if not self._prompts.shows(column):
                self.warnings.add_once(self.data.path, _left_out(column))
        paths = (*chosen.used, *self.data.where, *self._prompts.paths)
        needed = {root_column(columns, path) for path in paths}
        return [column for column in columns if column in needed]

    def _columns_of(self, location: str, keys: tuple[str, ...]) -> Columns:
        if keys in self.layouts:
            return self.layouts[keys]
        columns = choose_columns(location, keys, self.data)
        self.layouts[keys] = columns
        others = [other for other in columns.other_questions if not self._prompts.shows(other)]
        if others:
            chosen = f"'{columns.question}' (not {listed(others)}; data.question_column)"
            what = f"has several columns that ask, and the question is {chosen}"
            self.warnings.add_once(self.data.path, what)
        for warning in self._prompts.warnings(keys, (*columns.passages, *columns.options)):
            self.warnings.add_once("", warning)
        return columns

    def _asked(self, location: str, columns: Columns, row: Row) -> tuple[History, str | None, Cell]:
        """The turns before the question, its own text, and any options that are stored with it."""
        value = lookup(row, columns.question)
        if value is MISSING:
            raise no_column(location, columns.question, "data.question_column", paths_in(row))
        history: History = ()
        options = None
        turns = dialogue.as_turns(columns.question, value)
        if turns is not None:
            history, text = dialogue.split_turns(turns)
            is_dialogue = plain_name(columns.question) in dialogue.CHAT_COLUMNS
            has_opening = text and dialogue.role_of(turns[-1]) == "assistant" and not is_dialogue
            if has_opening and self.holds_questions:
                self.warnings.add(location, "ends with the assistant's opening, which is dropped")
        elif isinstance(value, dict) and "stem" in value:
            text = as_text(value["stem"])
            options = value.get("choices")
        elif isinstance(value, list) and isinstance(value[0], dict) and "type" in value[0]:
            text = dialogue.content_text(value)
        elif isinstance(value, (list, dict, bool)):
            raise UserError(
                f"{location}: '{columns.question}' must be text or a list of chat messages. Give "
                "each question a row of its own, or set data.question_column, which can be a "
                f"path such as {paths_in({columns.question: value})[0]}."
            )
        else:
            text = as_text(value)
        extra = as_text(cell_at(row, columns.extra_input))
        if extra:
            text = f"{text}\n\n{extra}" if text else extra
        return history, text, options

    def _whole_history(self, location: str, columns: Columns, row: Row, turns: History) -> History:
        """Adds the columns of history and of the system message, and `data.system`."""
        if columns.history:
            turns = dialogue.earlier_turns(columns.history, row[columns.history]) + turns
        if not (turns or columns.system or self.data.system):
            return ()

        # Templates take one system message, and only at the start.
        in_column = dialogue.content_text(cell_at(row, columns.system))
        in_turns = [text for role, text in turns if role == "system"]
        messages = dict.fromkeys(filter(None, [in_column, *in_turns]))
        if len(messages) > 1:
            what = "has several system messages, which are joined at the start"
            self.warnings.add(location, what)
        system = "\n\n".join(messages)
        if self.data.system is not None:
            if system and system != self.data.system:
                self.warnings.add(location, "has a system message, which data.system replaces")
            system = self.data.system
        others = tuple((role, text) for role, text in turns if role != "system")
        return (("system", system), *others) if system else others

    def _with_passages(self, columns: Columns, row: Row, text: str, history: History) -> str:
        for column in reversed(columns.passages):
            if self._prompts.shows(column):
                continue
            passage = _paragraphs(row[column])
            said = (text, *(earlier for _, earlier in history))
            if passage and not any(passage.strip() in part for part in said):
                text = f"{passage.rstrip()}\n\n{text}"
        return text

    def _options(
        self, location: str, columns: Columns, row: Row, text: str, inner_options: Cell
    ) -> tuple[Options | None, str | None]:
        """The options, and the right letter where their columns tell it."""
        letter = None
        if not columns.options:
            options = _options_in_cell(location, columns.question, inner_options)
        elif len(columns.options) == 1:
            column = columns.options[0]
            options = _options_in_cell(location, column, cell_at(row, column))
        elif is_wrong_option(columns.options[1]):
            options, letter = shuffled_options([row[column] for column in columns.options], text)
        elif _are_operands(columns, row):
            options = None
            for column in columns.options:
                operand = as_text(row[column]) or ""
                if operand not in text and not self._prompts.shows(column):
                    self.warnings.add(location, _left_out(column))
        else:
            options = options_in_columns({column: row[column] for column in columns.options})
        if options is None or not options.texts:
            return None, None
        return options, letter

    def _answer(
        self, location: str, columns: Columns, row: Row, options: Options | None
    ) -> str | None:
        for column in columns.answers:
            value = cell_at(row, column)
            if options:
                answer = self.letters.letter(location, value, options)
            else:
                answer = restored_answer(location, answer_text(value, column))
            if answer not in (None, _NO_ANSWER):
                return answer
        return None

    def _kept(self, location: str, row: Row) -> Row:
        """What becomes `Question.row`."""
        for path in self._prompts.paths:
            value = lookup(row, path)
            if value is MISSING:
                raise no_column(location, path, f"a prompt has {{row.{path}}}", paths_in(row))
            if as_text(value) is None:
                self.warnings.add(location, f"has nothing for {{row.{path}}}, which is left empty")
        kept = row if self.whole_rows else [root_column(row, path) for path in self._prompts.paths]
        return {column: plain(row[column]) for column in kept if column is not None}

    def _check_text(self, location: str, question: Question) -> None:
        shown = [question.question, *(text for _, text in question.history)]
        rest = [question.id, question.answer, question.solution, as_text(question.row or None)]
        if any(text and not text.isascii() and _SURROGATE.search(text) for text in shown + rest):
            raise UserError(f"{location}: the text holds half of a Unicode character. Fix the row.")
        for text in filter(_ANY_PLACEHOLDER.search, shown):
            columns = self.columns_seen.keys() - self.data.ignore_columns
            if _BARE_PLACEHOLDER.search(text) or any(map(dialogue.MEDIA.search, columns)):
                cause = "it asks about an image, a video or a sound"
                raise BadRow(cause, "The models read only text: remove the row.", location)
        for warning in _text_warnings(" ".join(shown), question.answer):
            self.warnings.add(location, warning)

    def _warn_of_unread(self, location: str, columns: Columns, row: Row) -> None:
        """Columns such as `hint`, and fields such as `meta.context` in objects not shown whole."""
        whole = (*columns.passages, *columns.options, *columns.answers, *self.data.ignore_columns)
        read = (*columns.used, *self.data.ignore_columns, f"{columns.question}.choices")
        for column, value in row.items():
            if column in columns.unread and value and as_text(value):
                paths = [column]
            elif isinstance(value, dict) and column not in whole:
                paths = [f"{column}.{key}" for key in value if value[key] and may_belong(key)]
            else:
                continue
            for path in paths:
                if path not in read and not self._prompts.shows(column):
                    self.warnings.add(location, _left_out(path))


def _options_in_cell(location: str, column: str, value: Cell) -> Options | None:
    text = as_text(value)
    if text is None:
        return None
    options = read_options(value)
    if options is None:
        raise UserError(
            f"{location}: cannot tell the options apart in '{column}' ({text!r:.80}). Write them "
            f"as a list, or set data.ignore_columns={column}; data.prompt can show "
            f"{{row.{column}}} as it is."
        )
    return options


def _are_operands(columns: Columns, row: Row) -> bool:
    """Whether columns `a`, `b` and perhaps `c` are a problem's numbers, and not options."""
    if columns.options not in (("a", "b"), ("a", "b", "c")):
        return False
    answers = [as_text(cell_at(row, column)) or "" for column in columns.answers]
    if any(answer.strip("() ").lower() in columns.options for answer in answers):
        return False
    values = [as_text(row[column]) or "" for column in columns.options]
    has_words = any(re.search(r"[^\W\d]{2}", value) for value in values)
    return not has_words


def _text_warnings(text: str, answer: str | None) -> Iterator[str]:
    """`text` holds the question and its earlier turns. A quick test guards each slow pattern."""
    whole = f"{text} {answer}"
    if not whole.isprintable() and _LOST_BACKSLASH.search(whole):
        yield r"has a control character; in JSON write \\frac and \\times, not \frac and \times"
    if ("<" in text or "![" in text) and _PICTURE.search(text):
        yield "points to an image or a sound, which the models are not given"
    if ("<" in text or "[" in text or "\n" in text) and _TEMPLATED.search(text):
        yield "already holds a chat template's markers, and is templated again; give the bare text"


def _paragraphs(value: Cell) -> str | None:
    if isinstance(value, list) and all(isinstance(part, str) for part in value):
        value = "\n\n".join(value)
    return as_text(value)


def _left_out(column: str) -> str:
    fix = f"add {{row.{column}}} to data.prompt, or list it in data.ignore_columns"
    return f"has a column '{column}' that the models are not shown: {fix}"
