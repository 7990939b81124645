"""Which teacher each question goes to."""

import logging
from collections import Counter
from collections.abc import Sequence

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.questions import Question
from motab_train.questions._where import matches, require_columns

log = logging.getLogger(__name__)


def routes(recipe: Recipe, questions: Sequence[Question]) -> dict[int, str]:
    """The first entry of `teachers` that matches, by position. The others are `teacher`'s."""
    found: dict[int, str] = {}
    for name, entry in recipe.teachers.items():
        rows = [question.row for question in questions]
        require_columns(rows, entry.where, recipe.data.path, f"teachers.{name}.where")
        own = [n for n, q in enumerate(questions) if n not in found and matches(q.row, entry.where)]
        if not own:
            raise UserError(
                f"teachers.{name}.where ({entry.where}) matches no question that an earlier entry "
                "has not taken. Correct it, or remove the entry."
            )
        found |= dict.fromkeys(own, name)
    if recipe.teachers:
        counts = Counter(found.get(n, "`teacher`") for n in range(len(questions)))
        log.info(
            "Questions by teacher: %s.", ", ".join(f"{n:,} for {t}" for t, n in counts.items())
        )
    return found
