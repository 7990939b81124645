r"""The marks that set an answer apart: `\boxed{}` and `<answer>` tags, and the markup inside."""

import re
from collections.abc import Iterator

BOX = re.compile(r"\\(?:boxed|fbox)(?:\s*\{|\s+(?P<bare>-?\w+(?:\.\d+)?))")
_BOX_OR_BRACE = re.compile(rf"(?P<box>{BOX.pattern})|\\.|[{{}}]")
_LIST_GAP = re.compile(
    r"(?:[ $.]|\\[()]|\\q?quad|\\text\{|\}|(?P<joint>,|and|[Oo]r|maybe|perhaps|possibly))+"
)
_TAG = r"(?:final_)?answer>"
_TAGGED = re.compile(rf"<{_TAG}((?:(?!</?{_TAG}).)*+)</{_TAG}", re.IGNORECASE | re.DOTALL)
_STYLE = (
    r"\\(?:(?:text)?color(?:box)?(?:\[\w+\])?\s*\{[^{}]*\}|(?:bold(?:symbol)?|bm|pmb|underline|emph"
    r"|bf|rm|it|small|(?i:huge|large)|displaystyle|ce|math(?:bf|it|sf|tt|normal))\b)"
)
_MARKUP = re.compile(
    rf"{_STYLE}|\\(?:text(?:bf|it|rm|sc|sf|tt|normal)?|mathrm|mbox)\b|\\[()\[\]]|\\(?=[&#])|[{{}}$`]|\*\*"
)
_SPACE = re.compile(r"(?:\\[ ,;:!]|\\q?quad|[~\s])+")
_PLACEHOLDER = re.compile(r"(?:\.\.\.|\\l?dots|\\phantom.*|(?:your )?(?:final )?answer(?: here)?)?")


def unmarked(text: str) -> str:
    """The text without its fonts, braces and delimiters."""
    return _SPACE.sub(" ", _MARKUP.sub("", text)).strip(" *_")


def last_tag(text: str) -> tuple[str, int] | None:
    """The content and end of the last pair of answer tags that is not empty."""
    found = [pair for pair in _TAGGED.finditer(text) if not _PLACEHOLDER.fullmatch(pair[1].strip())]
    return (found[-1][1].strip(), found[-1].end()) if found else None


def last_box(text: str) -> tuple[str, int] | None:
    """The last box's content and end. Boxes in a list, as in "[1] and [2]", are one answer."""
    parts: list[str] = []
    previous_end = 0
    for start, end, content in _boxes(text):
        gap = _LIST_GAP.fullmatch(text, previous_end, start)
        if not (gap and gap["joint"]):
            parts = []
        parts.append(content)
        previous_end = end
    return (", ".join(parts if len(set(parts)) > 1 else parts[:1]), previous_end) if parts else None


def _boxes(text: str) -> Iterator[tuple[int, int, str]]:
    """Start, end and content of each innermost box that is closed and not empty."""
    opening, depth = None, 0
    for token in _BOX_OR_BRACE.finditer(text):
        if token["bare"]:
            yield token.start(), token.end(), token["bare"]
        elif token["box"]:
            opening, depth = token, 1
        elif opening:
            depth += {"{": 1, "}": -1}.get(token[0], 0)
            if depth == 0:
                content = text[opening.end() : token.start()].strip()
                if not _PLACEHOLDER.fullmatch(unmarked(content)):
                    yield opening.start(), token.end(), content
                opening = None
