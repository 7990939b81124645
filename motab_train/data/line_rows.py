"""Rows of a text file that has one question a line."""

from collections.abc import Iterable

from motab_train.data.columns import QUESTION_COLUMNS
from motab_train.data.paths import plain_name
from motab_train.data.rows import Rows, Source
from motab_train.data.text import TextFile


def read_lines(file: TextFile, source: Source, lines: Iterable[str]) -> Rows:
    previous, gaps = None, set()
    for number, line in enumerate(lines, 1):
        is_heading = previous is None and plain_name(line).rstrip("s:") in QUESTION_COLUMNS
        if line.strip() and not is_heading:
            if previous is not None:
                gaps.add(number - previous > 1)
            previous = number
            yield file.location(number), {"question": line.strip()}
    if len(gaps) > 1:
        source._note("has groups of lines, but each line is read as a question; use JSON Lines")
