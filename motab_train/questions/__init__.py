"""Questions from files, saved data sets and the hub. Nothing here imports torch."""

from motab_train.questions.load import load_questions, print_questions, recipe_questions
from motab_train.questions.question import Question, fill_prompt
from motab_train.questions.sources import read_rows

__all__ = [
    "Question",
    "fill_prompt",
    "load_questions",
    "print_questions",
    "read_rows",
    "recipe_questions",
]
