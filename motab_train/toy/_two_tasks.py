"""The grader of `toy:two_tasks`, which mixes chains of arithmetic and walks through the maze.

Stored recipes name it as `motab_train.toy._two_tasks:is_right`, so the module and the function keep
these names. Nothing imports it: it is loaded as a user's grader is.
"""

from collections.abc import Mapping

from motab_train.toy import maze
from motab_train.toy.task import CLOSING


def is_right(response: str, row: Mapping[str, str]) -> bool:
    if row.get("answer") is None:
        return maze.arrives(response, row)
    return response.strip().endswith(f"{CLOSING}{row['answer']}}}.")
