"""Matching a row as `data.where` does."""

from collections.abc import Mapping, Sequence

from motab_train.data.columns import no_column
from motab_train.data.paths import MISSING, lookup, paths_in
from motab_train.data.rows import Row
from motab_train.data.values import as_text

Where = Mapping[str, str | list[str]]


def cell_text(row: Row, path: str) -> str:
    return "" if (cell := lookup(row, path)) is MISSING else as_text(cell) or ""


def matches(row: Row, where: Where) -> bool:
    """A list means any of its values."""
    return all(cell_text(row, p) in ([v] if isinstance(v, str) else v) for p, v in where.items())


def require_columns(rows: Sequence[Row], where: Where, location: str, key: str) -> None:
    for path in where:
        if rows and all(lookup(row, path) is MISSING for row in rows):
            raise no_column(location, path, key, paths_in(rows[0]))
