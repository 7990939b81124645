"""A grader that checks the toy's working, and not only its answer.

motab-train --recipe toy_rft grader=examples/grader.py:every_step_is_right
"""

import re
from typing import Any


def every_step_is_right(response: str, row: dict[str, Any]) -> bool:
    """`response` is the reply after any reasoning, and `row` is the question's whole row."""
    wanted = dict(re.findall(r"\((\d)\) (\d)", row["solution"]))
    written = dict(re.findall(r"Step (\d): .* = (\d)", response))  # a revised step's last try
    return written == wanted and f"\\boxed{{{row['answer']}}}" in response
