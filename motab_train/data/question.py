"""A question, and the prompts that are made from it."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from motab_train.config.settings import ATTEMPT_FIELDS
from motab_train.data.answers import Letters, read_options
from motab_train.data.cells import MISSING, Row, as_text, find_column, lookup, plain_name
from motab_train.data.columns import OPTION_COLUMNS
from motab_train.errors import UserError

# A bare {NAME} cannot name a column: it is LaTeX in \frac{a}{b}, and must not leak {answer}.
ROW_FIELD = re.compile(r"\{row\.(?P<column>[^{}\n]+)\}")
_PUBLIC_FIELDS = re.compile(r"\{(?P<own>question)\}|" + ROW_FIELD.pattern)
_TEACHERS_FIELDS = ("question", "answer", "solution", *ATTEMPT_FIELDS)
_ALL_FIELDS = re.compile(r"\{(?P<own>" + "|".join(_TEACHERS_FIELDS) + r")\}|" + ROW_FIELD.pattern)
_LATEX = re.compile(r"(?:\\[A-Za-z]+|[_^])(?:\{[^{}]*\})+")
_BRACES = re.compile(r"\{([^{}\n]+)\}")

History = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Question:
    # A run's fingerprint hashes these fields in this order.
    id: str
    question: str
    answer: str | None = None
    solution: str | None = None
    history: History = ()
    """The role and text of the system message, and of each turn before the question."""
    row: Row = field(default_factory=dict, hash=False)
    """The columns that a prompt names, or the whole row for a user's grader."""


def fill_prompt(template: str, question: Question, hints: Mapping[str, str] | None = None) -> str:
    """Replaces {question} and {row.NAME}. Other braces are literal, as are any in a value.

    With `hints`, the fields of a teacher's attempts, it also replaces {answer} and {solution}.
    """

    def fill(match: re.Match[str]) -> str:
        name = match["own"] or match["column"]
        if match["own"] in ATTEMPT_FIELDS:
            return (hints or {}).get(name, "")
        text: str | None = getattr(question, name) if match["own"] else _column_text(question, name)
        if text is None:
            lack = f"question '{question.id}' ({question.question[:60]!r}) has no {name}"
            fix = f"Add one to the data, or take {match[0]} out of the prompt."
            raise UserError(f"The prompt uses {match[0]}, but {lack}. {fix}")
        return text

    fields = _PUBLIC_FIELDS if hints is None else _ALL_FIELDS
    return fields.sub(fill, template)


def _column_text(question: Question, path: str) -> str | None:
    value = lookup(question.row, path)
    if value is MISSING:
        return None
    name = plain_name(path.rpartition(".")[2])
    options = read_options(value) if name in map(plain_name, OPTION_COLUMNS) else None
    if options:
        return str(options)
    return as_text(value) or ""


def with_final_letters(questions: Iterable[Question], letters: Letters) -> list[Question]:
    """Settles the multiple-choice answers, once `letters` has seen every row."""
    letters.check_guesses()
    settled = []
    for question in questions:
        answer = letters.final(question.answer)
        settled.append(question if answer is question.answer else replace(question, answer=answer))
    return settled


class Prompts:
    """What `data.prompt` and the teachers' prompts ask of a source's columns."""

    def __init__(self, prompt: str, teacher_prompts: tuple[str, ...]) -> None:
        self._prompt = prompt
        self._teacher_prompts = teacher_prompts
        self._shown = _columns_in(prompt)
        paths = ROW_FIELD.findall("\n".join((prompt, *teacher_prompts)))
        self.paths = list(dict.fromkeys(paths))

    def shows(self, *columns: str) -> bool:
        """Whether `data.prompt` places all the columns, so that the question need not."""
        return bool(columns) and all(plain_name(column) in self._shown for column in columns)

    def warnings(self, columns: Collection[str], parts: Collection[str]) -> Iterator[str]:
        """`parts` are those of the columns that are asked with the question, such as a passage."""
        yield from _bare_columns("data.prompt", self._prompt, columns, ("question",))
        placed = [column for column in parts if self.shows(column)]
        placed_whole = {plain_name(path) for path in ROW_FIELD.findall(self._prompt)}
        for column in placed:
            if plain_name(column) not in placed_whole:
                yield f"data.prompt shows only a part of '{column}'. For all, use {{row.{column}}}"
        for prompt in self._teacher_prompts:
            yield from _bare_columns("teacher.prompt", prompt, columns, _TEACHERS_FIELDS)
            for column in placed:
                if plain_name(column) not in _columns_in(prompt):
                    cause = f"data.prompt places '{column}', so the teacher's {{question}} lacks it"
                    yield f"{cause}. Add {{row.{column}}} to teacher.prompt"


def _columns_in(prompt: str) -> set[str]:
    """The paths that a prompt names, and the columns in which they start."""
    paths = [plain_name(path) for path in ROW_FIELD.findall(prompt)]
    return {*paths, *(path.partition(".")[0] for path in paths)}


def _bare_columns(
    key: str, prompt: str, columns: Collection[str], fields: tuple[str, ...]
) -> Iterator[str]:
    """A warning for each {NAME} that was probably meant as {row.NAME}."""
    for name in _BRACES.findall(_LATEX.sub("", prompt)):
        column = find_column(columns, name)
        if column and name not in fields:
            yield f"{key} has {{{name}}}, which stays as typed. For a cell, write {{row.{column}}}"
