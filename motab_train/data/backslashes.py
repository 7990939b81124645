r"""LaTeX whose backslash was not doubled, so that JSON read \times as a tab and "imes"."""

import re

from motab_train.data.cells import Cell
from motab_train.data.rows import BadRow

_ESCAPES = str.maketrans(
    {"\a": r"\a", "\b": r"\b", "\t": r"\t", "\n": r"\n", "\v": r"\v", "\f": r"\f", "\r": r"\r"}
)
# These are no raw strings: each command is spelt as it arrives, with its control character.
_COMMANDS = (
    "\alpha|\angle|\approx|\arc(?:sin|cos|tan)|\ast|\aleph"
    "|\bar|\begin|\beta|\bf|\bigg?(?:[lr]|cup|cap)?|\binom|\bmod|\boldsymbol|\bot|\boxed|\bullet"
    "|\fbox|\forall|\frac|\var(?:epsilon|nothing|phi|theta)|\vdots|\vec|\vee|\vert"
    "|\rangle|\rbrace|\rceil|\rfloor|\rho|\right(?:arrow)?|\rm|\rvert"
    "|\therefore|\theta|\tilde|\times|\triangle|\nabla|\notin"
    # An indented line of code may begin with `ext` or `frac`, and any line with `eq`.
    "|\text(?:bf|it|rm)?(?= ?[{])|\tfrac(?=[{0-9])|\neq(?![0-9_]* ?[=(.:])"
)
_LOST = re.compile(f"(?:{_COMMANDS})(?![A-Za-z])")
# What is left of these could also begin a line, or follow a tab.
_DOUBTFUL = re.compile(
    "(?:\ne[gq]?|\nmid|\not|\nu|\tanh?|\tau|\to|\text|[\a\b\f\v][a-z]+)(?![A-Za-z])"
)
_WITHIN_FORMULA = " ${([=+-*/^_"  # a line hardly ends with one of these
_LONGEST_VALUE = 80  # a longer answer is a worked solution, or code


def restored(value: Cell) -> Cell:
    """The value, at any depth, with the backslashes that it can only have lost."""
    if isinstance(value, dict):
        return {key: restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [restored(item) for item in value]
    if isinstance(value, str) and not value.isprintable():
        return _LOST.sub(lambda command: command[0].translate(_ESCAPES), value)
    return value


def restored_answer(location: str, answer: str | None) -> str | None:
    """As `restored`, for a gold answer, which is refused if it could be read in two ways."""
    if answer is None or answer.isprintable():
        return answer
    text: str = restored(answer)
    has_lines = "\n" in _DOUBTFUL.sub("", text).rstrip()
    if has_lines or len(text) > _LONGEST_VALUE:
        return text

    def command(match: re.Match[str]) -> str:
        spelt = match[0].translate(_ESCAPES)
        before = text[: match.start()][-1:]
        may_begin_line = before == " " and text.startswith(" =", match.end())
        if match[0][0] in "\t\n" and before in _WITHIN_FORMULA and not may_begin_line:
            return spelt
        cause = "its answer has a control character that may be a command's lost backslash"
        fix = rf"In JSON write \{spelt} for {spelt}, or else keep the answer to one plain line."
        raise BadRow(cause, fix, location)

    return _DOUBTFUL.sub(command, text)
