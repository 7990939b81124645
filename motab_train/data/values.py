"""A cell's value: as the text that was written, or as plain data."""

import ast
import base64
import json
import math
import re
import warnings
from contextlib import suppress
from decimal import Decimal
from typing import Any

_CONTAINER = re.compile(r"\s*[\[{].*[\]}]\s*", re.DOTALL)
_PYTHON_STRING = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")(\s+(?=['"]))?""")


class Number(str):
    """A JSON number, kept as its spelling so that 27.0 and 1e3 survive."""

    __slots__ = ()


def as_text(value: Any) -> str | None:
    """None for a missing or blank value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    text = _as_json(value) if isinstance(value, (bool, list, dict)) else str(value)
    return text if text.strip() else None


def _as_json(value: Any) -> str:
    if isinstance(value, Number):
        return value
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_json, value)) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_json(k)}: {_as_json(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False, default=str)


def unpacked(value: Any) -> Any:
    """A list or mapping that a cell holds as text, in JSON or as Python prints it."""
    if not isinstance(value, str) or not _CONTAINER.fullmatch(value):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value, parse_int=Number, parse_float=Number)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        # NumPy prints no commas, and Python would join the neighbouring strings into one.
        text = _PYTHON_STRING.sub(lambda string: string[1] + "," * bool(string[2]), value.strip())
        with warnings.catch_warnings(action="ignore"):
            found = ast.literal_eval(text)
        return found if isinstance(found, (list, dict)) else value
    return value


def plain(value: Any) -> Any:
    """The value in JSON's own types, so that it can be stored and read back equal."""
    if isinstance(value, (Number, Decimal)):
        text = str(value)
        if text.lstrip("-").isdigit():
            return int(text) if len(text) <= 4000 else text  # Python refuses much longer ones.
        return float(text) if math.isfinite(float(text)) else text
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
    return value if value is None or isinstance(value, (str, int, float)) else str(value)
