"""The average in the last column of the paper's main table."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

PAPER_COLUMNS = (
    *(f"eval/{name}/pass@{k}" for name in ("aime24", "aime25") for k in (8, 4, 1)),
    *(f"eval/math500/level_{level}/pass@1" for level in range(1, 6)),
)


def paper_average(row: Mapping[str, Any]) -> float | None:
    """The mean of the paper's 11 columns, or None unless the metrics hold them all."""
    if any(row.get(column) is None for column in PAPER_COLUMNS):
        return None
    return fmean(row[column] for column in PAPER_COLUMNS)
