"""Questions from files, saved data sets and the hub. Nothing here imports torch."""

from motab_train.data.load import load_questions, print_questions, recipe_questions
from motab_train.data.question import Question, fill_prompt
from motab_train.data.sources import read_rows

__all__ = [
    "Question",
    "fill_prompt",
    "load_questions",
    "print_questions",
    "read_rows",
    "recipe_questions",
]
