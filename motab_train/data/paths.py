"""Finding a value in a row, by a column's name or by a dotted path."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any, Final

from motab_train.data.values import unpacked

MISSING: Final = object()


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """`Final Answer`, `finalAnswer` and `final_answer` are one name."""
    return "".join(c for c in name.casefold() if not c.isspace() and c not in "_-")


def find_column(columns: Collection[str], name: str) -> str | None:
    """The column of that name, or else the first that differs only in case or separators."""
    if name in columns:
        return name
    wanted = plain_name(name)
    return next((column for column in columns if plain_name(column) == wanted), None)


def root_column(columns: Collection[str], path: str) -> str | None:
    """The column in which a path starts. A column's own name may hold dots."""
    while (column := find_column(columns, path)) is None and "." in path:
        path = path.rpartition(".")[0]
    return column


def lookup(value: Any, path: str) -> Any:
    """The value at a path such as `answers.text.0`, or MISSING."""
    if isinstance(value, dict):
        if (key := root_column(value, path)) is None:
            return MISSING
        inner, depth = value[key], key.count(".") + 1
    elif isinstance(value, list):
        try:
            inner, depth = value[int(path.partition(".")[0])], 1
        except (ValueError, IndexError):
            return MISSING
    else:
        return MISSING
    rest = ".".join(path.split(".")[depth:])
    return lookup(unpacked(inner), rest) if rest and inner is not None else inner


def paths_in(row: dict[str, Any]) -> list[str]:
    """The columns, and the paths one level into them, for a message."""
    paths = []
    for column, value in row.items():
        inner = value if isinstance(value, dict) else ["0"] if isinstance(value, list) else []
        paths += [f"{column}.{key}" for key in inner] or [column]
    return paths
