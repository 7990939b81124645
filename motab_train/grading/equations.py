"""Whether an equation offers its right-hand side as an answer, as `x = 7` does."""

import re

from motab_train.grading.notation import open_brackets

# What has letters, and is no variable: text, commands, words, short units, and x for "times".
_NO_VARIABLE = re.compile(
    r"\\(?:text|mathrm|operatorname|mbox)\w*\s*\{[^{}]*\}|\\[A-Za-z]+|[A-Za-z]{3,}"
    r"|(?<![A-Za-z])(?:[ckm][mgl]|ft|in|lb|oz|hr|mi|of)(?![A-Za-z])|(?<=[\d)%]) ?x ?(?=[$\d(])"
)
_OPERATION = re.compile(r"[-+*/]|\^(?!\{?-1|\{?\\circ|\{?\*)|\\(?:times|cdot|div)\b")
_COEFFICIENT = re.compile(r"\s*[\d.]+\s*[A-Za-z(]|\s*\\[dt]?frac.*\{\d+\}")
_ONLY_NUMBERS = re.compile(r"(?:[-+*/^.\d(){} ]|\\(?:times|cdot|div|[dt]?frac|sqrt)\b)+")


def relates_variables(left: str, right: str) -> bool:
    """As `2x + 1 = 7` does. A letter on both sides may be a unit."""
    variables = _letters(left) - _letters(right)
    outer = (m for m in _OPERATION.finditer(left) if not open_brackets(left[: m.start()]))
    is_derivative = re.fullmatch(r"\s*d\w/d\w\s*", left)
    return bool(variables and not is_derivative and (any(outer) or _COEFFICIENT.match(left)))


def is_arithmetic(left: str) -> bool:
    return bool(_ONLY_NUMBERS.fullmatch(left))


def _letters(text: str) -> set[str]:
    return set(re.findall("[A-Za-z]", _NO_VARIABLE.sub(" ", text)))
