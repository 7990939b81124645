"""Which columns hold the question, what belongs with it, the answer and the id."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from string import ascii_lowercase

from motab_train.config.settings import DataSettings
from motab_train.data.cells import (
    MISSING,
    Row,
    as_text,
    find_column,
    lookup,
    paths_in,
    plain_name,
    root_column,
)
from motab_train.errors import UserError, nearest

# `instruction` comes before `input`, which in Alpaca's layout only adds to it.
QUESTION_COLUMNS = (
    "question", "problem", "instruction", "input", "prompt", "messages", "conversations",
    "conversation", "query", "question_stem", "question_text", "problem_statement",
)  # fmt: skip
OPTION_COLUMNS = ("options", "choices", "answer_choices", "answer_options", "endings")
_PASSAGE_COLUMNS = (
    "background", "situation", "scenario", "context", "contexts", "passage", "paragraph",
    "paragraphs", "para", "article", "story", "narrative", "puzzle", "document", "body", "table",
)  # fmt: skip
_SYSTEM_COLUMNS = ("system", "system_prompt", "system_message")
_HISTORY_COLUMNS = ("history", "chat_history")
_ANSWER_COLUMNS = (
    "final_answer", "short_answer", "answer", "answer_key", "correct_answer", "expected_answer",
    "ground_truth", "reward_model.ground_truth", "gold_answer", "reference_answer", "gt_answer",
    "answers", "golden_answers", "answers_spans", "answer_number", "answer_value", "numeric_answer",
)  # fmt: skip
# Beside options, these name the right one. Anywhere else they could mean anything.
_LETTER_COLUMNS = ("answer_key", "answer_letter", "correct_option", "correct_choice")
_INDEX_COLUMNS = (
    "answer_index", "answer_idx", "correct_index", "correct_answer_num", "correct", "cop",
    "answer_choice",
)  # fmt: skip
_LAST_RESORTS = ("target", "label", "gold")

_ONE_OPTION = re.compile(r"(option|choice|(?:mc)?answer|ending|opt?|ans|sol|)([a-z]|\d+)")
_OPTION_WORDS = ("option", "choice", "ending", "opt", "sol")
_OPTION_LABELS = (
    list(ascii_lowercase),
    [str(number) for number in range(27)],
    [str(number) for number in range(1, 27)],
)
_WRONG_OPTION = re.compile(r"(?:incorrectanswer|wronganswer|distractor)(\d+|s)")
_MAY_BELONG = re.compile(
    r"\w*(?:context|passage|option|choice|candidate|alternative|distractor)s?\d*"
    r"|\w*(?:image|img|picture|photo|figure|diagram|audio|video)s?(?:\d*|paths?|urls?|files?)"
    r"|(?:pre|post)?text|hints?|premises?|hypothesis|facts?\d*|ctx|support|evidence|instructions"
    r"|(?:starter)?code|tools|(?:option|choice)[a-z]|mc\dtargets|targetscores"
)

Where = Mapping[str, str | list[str]]


@dataclass(frozen=True, slots=True)
class Columns:
    question: str
    other_questions: tuple[str, ...]
    """Columns that could also have been the question."""
    extra_input: str | None
    passages: tuple[str, ...]
    options: tuple[str, ...]
    """One column of all the options, or a column for each."""
    system: str | None
    history: str | None
    answers: tuple[str, ...]
    """The first that a row fills is its answer."""
    solution: str | None
    id: str | None
    unread: tuple[str, ...]
    """Columns whose names suggest that they belong to the question, but that it leaves out."""

    @property
    def used(self) -> tuple[str, ...]:
        names = self.question, self.extra_input, self.solution, self.id, self.system, self.history
        return (*filter(None, names), *self.answers, *self.passages, *self.options)

    def __str__(self) -> str:
        asked = _present(*self.passages, self.question, self.extra_input)
        parts = {
            "question": " + ".join(map(repr, asked)),
            "options": ", ".join(map(repr, self.options)),
            "earlier turns": ", ".join(map(repr, _present(self.system, self.history))),
            "answer": " or ".join(map(repr, _present(*self.answers, self.solution))) or "none",
            "id": repr(self.id) if self.id else "",
        }
        return "; ".join(f"{part}: {names}" for part, names in parts.items() if names)


def choose_columns(location: str, columns: Collection[str], data: DataSettings) -> Columns:
    ignored = {find_column(columns, name) for name in data.ignore_columns}
    usable = [column for column in columns if column not in ignored]
    if data.question_column:
        require_named(location, columns, {data.question_column: "data.question_column"})
        candidates = find_all(usable, [data.question_column])
    else:
        candidates = find_all(usable, QUESTION_COLUMNS)
    if not candidates:
        raise UserError(
            f"{location} has no question column. Columns found: {listed(columns)}. Set "
            f"data.question_column, or name a column one of: {', '.join(QUESTION_COLUMNS[:6])}."
        )
    question = candidates[0]
    extra_input = find_column(usable, "input") if plain_name(question) == "instruction" else None

    # What the user has given another job is no passage, and no option.
    taken = {question, *find_all(usable, [*data.where, data.answer_column or ""])}
    spare = [column for column in usable if column not in taken]
    options = _option_columns(usable, spare, data)
    passages = find_all(spare, _PASSAGE_COLUMNS)
    solution = find_column(usable, "solution")
    answers = _answer_columns(usable, data, options, has_solution=bool(solution))
    known = {*passages, *options, *answers}
    return Columns(
        question=question,
        other_questions=tuple(column for column in candidates[1:] if column != extra_input),
        extra_input=extra_input,
        passages=passages,
        options=options,
        system=_find_first(spare, _SYSTEM_COLUMNS),
        history=_find_first(spare, _HISTORY_COLUMNS),
        answers=answers,
        solution=solution,
        id=find_column(usable, "id"),
        unread=tuple(column for column in spare if column not in known and may_belong(column)),
    )


def _answer_columns(
    columns: list[str], data: DataSettings, options: tuple[str, ...], has_solution: bool
) -> tuple[str, ...]:
    if data.answer_column:
        return find_all(columns, [data.answer_column])
    if options:
        others = [column for column in columns if (column,) != options]
        names = (*_LETTER_COLUMNS, *_ANSWER_COLUMNS, *_INDEX_COLUMNS, *_LAST_RESORTS)
        return find_all(others, names)
    answers = find_all(columns, _ANSWER_COLUMNS)
    if answers or has_solution:
        return answers
    return find_all(columns, _LAST_RESORTS)


def _option_columns(columns: list[str], spare: list[str], data: DataSettings) -> tuple[str, ...]:
    if data.options_column:
        return find_all(columns, [data.options_column])
    usual = _find_first(spare, OPTION_COLUMNS)
    if usual:
        return (usual,)
    right = find_column(columns, "correct_answer")
    wrong = [column for column in spare if is_wrong_option(column)]
    if right and wrong:
        return (right, *wrong)
    # `answers`, or `answer1` and `answer2`, are accepted answers unless a column picks one.
    picking = (*_LETTER_COLUMNS, *_INDEX_COLUMNS, "correct_answer", "label")
    one_is_picked = bool(find_all(columns, picking))
    answers = find_all(spare, ["answers"])
    if one_is_picked and answers:
        return answers
    return _labelled_columns(spare, one_is_picked)


def _labelled_columns(columns: list[str], one_is_picked: bool) -> tuple[str, ...]:
    """A column for each option, such as `A`, `B`, `C` or `choice1`, `choice2`."""
    by_prefix: dict[str, dict[str, str]] = {}
    for column in columns:
        match = _ONE_OPTION.fullmatch(plain_name(column).strip("()."))
        if match:
            prefix, label = match.groups()
            by_prefix.setdefault(prefix, {})[label] = column
    for prefix, by_label in by_prefix.items():
        means_option = prefix in _OPTION_WORDS or (one_is_picked and "answer" in prefix)
        for labels in _OPTION_LABELS:
            series = tuple(by_label[label] for label in takewhile(by_label.__contains__, labels))
            if len(series) < 2:
                continue
            is_numbered = series[0][-1].isdigit()
            if means_option or not is_numbered:
                return series
    return ()


def may_belong(column: str) -> bool:
    """Whether the name suggests a part of the question, as `hint` and `image` do."""
    return bool(_MAY_BELONG.fullmatch(plain_name(column)))


def is_wrong_option(column: str) -> bool:
    return bool(_WRONG_OPTION.fullmatch(plain_name(column)))


def find_all(columns: Collection[str], names: Iterable[str]) -> tuple[str, ...]:
    """Each name that is there: a column as the source spells it, or a path into one."""
    found = []
    for name in names:
        column = find_column(columns, name)
        if column:
            found.append(column)
        elif root_column(columns, name):
            found.append(name)
    return _present(*found)


def _find_first(columns: Collection[str], names: Iterable[str]) -> str | None:
    return next(iter(find_all(columns, names)), None)


def _present(*names: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, names)))


def matches(row: Row, where: Where) -> bool:
    """Whether the row has these values, compared as text. A list means any of its values."""
    for path, wanted in where.items():
        accepted = [wanted] if isinstance(wanted, str) else wanted
        if cell_text(row, path) not in accepted:
            return False
    return True


def cell_text(row: Row, path: str) -> str:
    value = lookup(row, path)
    if value is MISSING:
        return ""
    return as_text(value) or ""


def named_columns(data: DataSettings) -> dict[str, str]:
    """The columns that the user has named, each with the key that names it."""
    named = dict.fromkeys(data.ignore_columns, "data.ignore_columns")
    named |= dict.fromkeys(data.where, "data.where")
    for key in ("options_column", "answer_column", "question_column"):
        name = getattr(data, key)
        if name:
            named[name] = f"data.{key}"
    return named


def require_named(location: str, columns: Collection[str], named: dict[str, str]) -> None:
    for name, key in named.items():
        if root_column(columns, name) is None:
            raise no_column(location, name, key, columns)


def require_columns(rows: Sequence[Row], where: Where, location: str, key: str) -> None:
    """Refuses a condition on a column that no row has."""
    for path in where:
        if rows and all(lookup(row, path) is MISSING for row in rows):
            raise no_column(location, path, key, paths_in(rows[0]))


def no_column(location: str, name: str, key: str, columns: Collection[str]) -> UserError:
    found = f"Columns found: {listed(columns)}. {nearest(name, columns)}"
    return UserError(f"{location} has no column '{name}' ({key}). {found}")


def listed(columns: Collection[str]) -> str:
    """Names for a message, cut short in case they are a row of data."""
    return ", ".join(repr(column[:40]) for column in list(columns)[:50]) or "none"
