"""What a recipe's prompts ask of the columns."""

import re
from collections.abc import Collection, Iterator

from motab_train.data.paths import find_column, plain_name
from motab_train.data.question import ROW_FIELD

_LATEX = re.compile(r"(?:\\[A-Za-z]+|[_^])(?:\{[^{}]*\})+")
_BRACES = re.compile(r"\{([^{}\n]+)\}")


class Prompts:
    """`data.prompt`, and further templates that may also use the answer and the solution."""

    def __init__(self, prompt: str, others: tuple[str, ...]) -> None:
        self._prompt, self._others = prompt, others
        self.columns = list(dict.fromkeys(ROW_FIELD.findall("\n".join((prompt, *others)))))
        self._shown = _roots(prompt)

    def shows(self, *columns: str) -> bool:
        """Whether `data.prompt` places all the columns, so that the question need not."""
        return bool(columns) and all(plain_name(column) in self._shown for column in columns)

    def doubts(self, columns: Collection[str], belonging: Collection[str]) -> Iterator[str]:
        """Warnings about the prompts, given a source's columns and those that are asked with it."""
        yield from _bare("data.prompt", self._prompt, columns, ("question",))
        placed = {plain_name(path) for path in ROW_FIELD.findall(self._prompt)}
        for column in belonging:
            if self.shows(column) and plain_name(column) not in placed:
                yield f"data.prompt shows only a part of '{column}'. For all, use {{row.{column}}}."
        for prompt in self._others:
            yield from _bare("teacher.prompt", prompt, columns, ("question", "answer", "solution"))
            for column in belonging:
                if self.shows(column) and plain_name(column) not in _roots(prompt):
                    cause = f"data.prompt places '{column}', so the teacher's {{question}} lacks it"
                    yield f"{cause}. Add {{row.{column}}} to teacher.prompt."


def _roots(prompt: str) -> set[str]:
    paths = [plain_name(path) for path in ROW_FIELD.findall(prompt)]
    return {*paths, *(path.partition(".")[0] for path in paths)}


def _bare(key: str, prompt: str, columns: Collection[str], own: tuple[str, ...]) -> Iterator[str]:
    for name in _BRACES.findall(_LATEX.sub("", prompt)):
        if name not in own and (column := find_column(columns, name)):
            yield f"{key} has {{{name}}}, which stays as typed. For a cell, write {{row.{column}}}."
