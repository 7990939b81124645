"""Questions from files, saved data sets and the hub. Nothing here imports torch."""

from motab_train.data.conversations import read_conversations
from motab_train.data.folders import is_glob
from motab_train.data.load import load_questions, print_questions, recipe_questions
from motab_train.data.options import listed_options
from motab_train.data.question import Question, fill_prompt
from motab_train.data.sources import read_rows
from motab_train.data.warnings import require_gradable
from motab_train.data.where import matches, require_columns

__all__ = [
    "Question",
    "fill_prompt",
    "is_glob",
    "listed_options",
    "load_questions",
    "matches",
    "print_questions",
    "read_conversations",
    "read_rows",
    "recipe_questions",
    "require_columns",
    "require_gradable",
]
