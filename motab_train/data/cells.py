"""The cells of a row: finding one by its name or path, and reading it as text or as plain data."""

import ast
import base64
import json
import math
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any, Final, TypeAlias

Cell: TypeAlias = Any
"""Whatever a user's file holds in one column of one row."""
Row = dict[str, Cell]

MISSING: Final = object()
"""What `lookup` gives for a path that is not there. None is a cell that is there, but empty."""

_CONTAINER = re.compile(r"\s*[\[{].*[\]}]\s*", re.DOTALL)
_PYTHON_STRING = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")(\s+(?=['"]))?""")
_MAX_INTEGER_DIGITS = 4000  # Python refuses to parse much longer ones.


class Number(str):
    """A JSON number, kept as its spelling so that 27.0 and 1e3 survive."""

    __slots__ = ()


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """`Final Answer`, `finalAnswer` and `final_answer` are one name."""
    return "".join(char for char in name.casefold() if not char.isspace() and char not in "_-")


def find_column(columns: Collection[str], name: str) -> str | None:
    """The column of that name, or else the first that differs only in case or separators."""
    if name in columns:
        return name
    wanted = plain_name(name)
    return next((column for column in columns if plain_name(column) == wanted), None)


def root_column(columns: Collection[str], path: str) -> str | None:
    """The column in which a path starts. A column's own name may hold dots."""
    column = find_column(columns, path)
    while column is None and "." in path:
        path = path.rpartition(".")[0]
        column = find_column(columns, path)
    return column


def lookup(value: Cell, path: str) -> Cell:
    """The value at a path such as `answers.text.0`, or MISSING."""
    steps = path.split(".")
    if isinstance(value, dict):
        key = root_column(value, path)
        if key is None:
            return MISSING
        inner = value[key]
        rest = ".".join(steps[key.count(".") + 1 :])
    elif isinstance(value, list):
        try:
            inner = value[int(steps[0])]
        except (ValueError, IndexError):
            return MISSING
        rest = ".".join(steps[1:])
    else:
        return MISSING
    if not rest or inner is None:
        return inner
    return lookup(unpacked(inner), rest)


def cell_at(row: Row, path: str | None) -> Cell:
    """As `lookup`, for where a missing cell is as good as an empty one."""
    if path is None:
        return None
    if path in row:
        return row[path]
    value = lookup(row, path)
    return None if value is MISSING else value


def paths_in(row: Row) -> list[str]:
    """The columns, and the paths one level into them, for a message."""
    paths = []
    for column, value in row.items():
        if isinstance(value, dict) and value:
            paths += [f"{column}.{key}" for key in value]
        elif isinstance(value, list):
            paths.append(f"{column}.0")
        else:
            paths.append(column)
    return paths


def as_text(value: Cell) -> str | None:
    """None for a missing or blank value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    text = _as_json(value) if isinstance(value, (bool, list, dict)) else str(value)
    return text if text.strip() else None


def _as_json(value: Cell) -> str:
    if isinstance(value, Number):
        return value
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_json, value)) + "]"
    if isinstance(value, dict):
        pairs = (f"{_as_json(key)}: {_as_json(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value, ensure_ascii=False, default=str)


def unpacked(value: Cell) -> Cell:
    """A list or mapping that a cell holds as text, in JSON or as Python prints it."""
    if not isinstance(value, str) or not _CONTAINER.fullmatch(value):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value, parse_int=Number, parse_float=Number)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        text = _PYTHON_STRING.sub(_with_comma, value.strip())
        with warnings.catch_warnings(action="ignore"):
            found = ast.literal_eval(text)
        if isinstance(found, (list, dict)):
            return found
    return value


def _with_comma(match: re.Match[str]) -> str:
    """NumPy prints no commas, and Python would join the neighbouring strings into one."""
    string, space_before_another = match.groups()
    return f"{string}," if space_before_another else string


def plain(value: Cell) -> Cell:
    """The value in JSON's own types, so that it can be stored and read back equal."""
    if isinstance(value, (Number, Decimal)):
        return _plain_number(str(value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return base64.b64encode(value).decode()
    if value is None or isinstance(value, (str, int, float)):
        return value
    return str(value)


def _plain_number(text: str) -> int | float | str:
    if text.lstrip("-").isdigit():
        return int(text) if len(text) <= _MAX_INTEGER_DIGITS else text
    number = float(text)
    return number if math.isfinite(number) else text
