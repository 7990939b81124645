"""Which columns hold the question, the answer and the id."""

from collections.abc import Collection
from dataclasses import dataclass

from motab_train.config.settings import DataSettings
from motab_train.errors import UserError, nearest

# `instruction` comes before `input`, which in Alpaca's layout only adds to it.
QUESTION_COLUMNS = ("question", "problem", "instruction", "input", "prompt", "messages")
USUAL_COLUMNS = (*QUESTION_COLUMNS, "answer", "solution", "id")


def find_column(columns: Collection[str], name: str) -> str | None:
    """The column of that name, or else the first that differs only in case or outer spaces."""
    if name in columns:
        return name
    return next((c for c in columns if c.strip().casefold() == name.casefold()), None)


def listed(columns: Collection[str]) -> str:
    return ", ".join(repr(column[:40]) for column in list(columns)[:50]) or "none"


def named_columns(data: DataSettings) -> dict[str, str]:
    """The columns that the user has named, each with the key that names it."""
    named = dict.fromkeys(data.where, "data.where")
    if data.answer_column:
        named[data.answer_column] = "data.answer_column"
    if data.question_column:
        named[data.question_column] = "data.question_column"
    return named


def require_named(location: str, columns: Collection[str], named: dict[str, str]) -> None:
    for name, key in named.items():
        if find_column(columns, name) is None:
            raise UserError(
                f"{location} has no column '{name}' ({key}). "
                f"Columns found: {listed(columns)}. {nearest(name, columns)}"
            )


@dataclass(frozen=True, slots=True)
class Columns:
    question: str
    extra_input: str | None
    answer: str | None
    solution: str | None
    id: str | None
    passed_over: tuple[str, ...]

    @property
    def used(self) -> tuple[str, ...]:
        names = self.question, self.extra_input, self.answer, self.solution, self.id
        return tuple(filter(None, names))

    def __str__(self) -> str:
        parts = [f"the question is '{self.question}'"]
        if self.extra_input:
            parts[0] += f" followed by '{self.extra_input}'"
        if self.passed_over:
            parts[0] += f" (not {listed(self.passed_over)}; data.question_column chooses)"
        answers = [f"'{name}'" for name in dict.fromkeys((self.answer, self.solution)) if name]
        parts.append(f"the answer is {', or else '.join(answers) or 'absent'}")
        parts.append(f"the id is '{self.id}'" if self.id else "the id is the row's position")
        return "; ".join(parts)


def choose_columns(location: str, columns: Collection[str], data: DataSettings) -> Columns:
    if data.question_column:
        require_named(location, columns, {data.question_column: "data.question_column"})
    names = (data.question_column,) if data.question_column else QUESTION_COLUMNS
    question = next(filter(None, (find_column(columns, name) for name in names)), None)
    if question is None:
        raise UserError(
            f"{location} has no question column. Columns found: {listed(columns)}. "
            f"Set data.question_column, or name a column one of: {', '.join(QUESTION_COLUMNS)}."
        )
    alpaca = question.strip().casefold() == "instruction"
    extra_input = find_column(columns, "input") if alpaca else None
    return Columns(
        question=question,
        extra_input=extra_input,
        answer=find_column(columns, data.answer_column or "answer"),
        solution=find_column(columns, "solution"),
        id=find_column(columns, "id"),
        passed_over=tuple(
            c for c in columns if c.strip().casefold() in names and c not in (question, extra_input)
        ),
    )
