"""A question, and the prompt that is made from it."""

import re
from dataclasses import dataclass, field
from typing import Any

from motab_train.data.columns import OPTION_COLUMNS
from motab_train.data.options import read_options
from motab_train.data.paths import MISSING, lookup, plain_name
from motab_train.data.values import as_text
from motab_train.errors import UserError

PUBLIC_FIELDS = re.compile(r"\{(question)\}")
ALL_FIELDS = re.compile(r"\{(question|answer|solution)\}")
# A bare {NAME} cannot name a column: it is LaTeX in \frac{a}{b}, and must not leak {answer}.
ROW_FIELD = re.compile(r"\{row\.(?P<column>[^{}\n]+)\}")

History = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Question:
    id: str
    question: str
    answer: str | None = None
    solution: str | None = None
    history: History = ()
    """The role and text of the system message, and of each turn before the question."""
    row: dict[str, Any] = field(default_factory=dict, hash=False)
    """The columns that a prompt names, or the whole row for a user's grader."""


def fill_prompt(template: str, question: Question, *, privileged: bool = False) -> str:
    """Replaces {question} and {row.NAME}, and {answer} and {solution} if privileged.

    Other braces are literal.
    """

    def fill(match: re.Match[str]) -> str:
        name = match[1] or match["column"]
        text: str | None = getattr(question, name) if match[1] else _column_text(question, name)
        if text is None:
            lack = f"question '{question.id}' ({question.question[:60]!r}) has no {name}"
            fix = f"Add one to the data, or take {match[0]} out of the prompt."
            raise UserError(f"The prompt uses {match[0]}, but {lack}. {fix}")
        return text

    fields = ALL_FIELDS if privileged else PUBLIC_FIELDS
    return re.sub(f"{fields.pattern}|{ROW_FIELD.pattern}", fill, template)


def _column_text(question: Question, path: str) -> str | None:
    value = lookup(question.row, path)
    if value is MISSING:
        return None
    is_options = plain_name(path.rpartition(".")[2]) in map(plain_name, OPTION_COLUMNS)
    options = read_options(value) if is_options else None
    return str(options) if options else as_text(value) or ""
