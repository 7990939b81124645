"""Questions from files, saved data sets and the hub. Nothing here imports torch.

`sources` finds the files, `json_files`, `tables` and `arrow` read their rows, `parse` turns a row
into a `Question`, and `load` selects among those.
"""

from motab_train.data.answers import listed_options
from motab_train.data.columns import matches, require_columns
from motab_train.data.load import (
    has_plain_answer,
    load_questions,
    print_questions,
    read_conversations,
    recipe_questions,
    require_gradable,
)
from motab_train.data.question import Question, fill_prompt
from motab_train.data.sources import is_glob

__all__ = [
    "Question",
    "fill_prompt",
    "has_plain_answer",
    "is_glob",
    "listed_options",
    "load_questions",
    "matches",
    "print_questions",
    "read_conversations",
    "recipe_questions",
    "require_columns",
    "require_gradable",
]
