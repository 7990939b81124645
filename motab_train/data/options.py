"""The options of a multiple-choice question, and how they are shown."""

import random
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any, Self

from motab_train.data.values import as_text, unpacked

_LABELLED = re.compile(r"\s*\(?([A-Za-z])\s?[).:]\s*(.*)", re.DOTALL)
_LABEL_IN_TEXT = re.compile(r"(?:^|[\s,;]+)\(?([A-Za-z])(?: ?\)|[.:]\s)\s*")
_LABEL_KEY = re.compile(r"(?:option|choice)?[ _(]*([a-z]|\d{1,2})[).]?", re.IGNORECASE)
_LINE = re.compile(r"^[ \t]*\(?([A-Z])[).:][ \t]*(.*)$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Options:
    letters: tuple[str, ...]
    texts: tuple[str, ...]
    numbers: tuple[str, ...] = ()
    """The source's own labels, where they are numbers."""
    from_one: bool = False
    """Whether their columns are numbered from 1, which the answers may or may not follow."""

    @classmethod
    def of(cls, texts: Sequence[Any], labels: Sequence[Any] = ()) -> Self:
        cells = [(as_text(text) or "").strip() for text in texts]
        while cells and not cells[-1]:  # A table has as many columns as its longest row.
            cells.pop()
        own = tuple(str(label).strip("(). ").upper() for label in labels[: len(cells)])
        letters = tuple(map(_letter, range(len(cells))))
        marked = [_LABELLED.fullmatch(cell) for cell in cells]
        if all(m and m[1].upper() == letter for m, letter in zip(marked, letters, strict=True)):
            cells = [match[2] for match in marked if match]
        if len(set(own)) != len(cells):
            return cls(letters, tuple(cells))
        if all(len(label) == 1 and label in ascii_uppercase for label in own):
            return cls(own, tuple(cells))
        return cls(letters, tuple(cells), own)

    def __str__(self) -> str:
        return "\n".join(map("({}) {}".format, self.letters, self.texts))

    def are_in(self, question: str) -> bool:
        """Whether the question already lists them under these letters."""
        return all(
            text in question
            and re.search(rf"\b{letter}\s?[).:][\s}}$\\]*{re.escape(text)}", question, re.I)
            for letter, text in zip(self.letters, self.texts, strict=True)
        )


def read_options(value: Any) -> Options | None:
    """From a list, a mapping or labelled text. None for anything else."""
    value = unpacked(value)
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, dict):
        texts = value.get("text", value.get("choices"))
        if isinstance(texts, list):
            return Options.of(texts, value.get("label") or ())
        keys = [_LABEL_KEY.fullmatch(key) for key in value]
        if not all(keys):
            return None
        pairs = sorted(((k[1].upper(), value[k.string]) for k in keys if k), key=_by_label)
        return Options.of([text for _, text in pairs], [label for label, _ in pairs])
    if not isinstance(value, list):
        return None
    if value and all(isinstance(item, dict) for item in value):
        texts = [item.get("text", item.get("value", item.get("content"))) for item in value]
        labels = [item.get("label", item.get("key")) for item in value]
        return None if all(text is None for text in texts) else Options.of(texts, labels)
    return Options.of(value)


def options_in_columns(cells: dict[str, Any]) -> Options:
    from_one = next(iter(cells)).rstrip("). ").endswith("1")
    return replace(Options.of(list(cells.values())), from_one=from_one)


def shuffled_options(texts: Sequence[Any], question: str) -> tuple[Options, str | None]:
    """Options of which the first is right, in an order that the question fixes, and its letter."""
    if len(texts) == 2 and isinstance(wrong := unpacked(texts[1]), list):
        texts = [texts[0], *wrong]
    order = [number for number, text in enumerate(texts) if as_text(text)]
    random.Random(question).shuffle(order)
    options = Options.of([texts[number] for number in order])
    return options, options.letters[order.index(0)] if 0 in order else None


def listed_options(question: str) -> dict[str, str]:
    """The options that a question lists one to a line, by their letters."""
    options: dict[str, str] = {}
    for letter, text in _LINE.findall(question):
        if letter == "A":
            options = {}
        options[letter] = text.strip()
    return options if len(options) > 1 else {}


def _letter(index: int) -> str:
    return (_letter(index // 26 - 1) if index >= 26 else "") + ascii_uppercase[index % 26]


def _by_label(pair: tuple[str, Any]) -> tuple[int, str]:
    return len(pair[0]), pair[0]


def _from_text(text: str) -> Options | None:
    marks: list[re.Match[str]] = []
    for mark in _LABEL_IN_TEXT.finditer(text := text.strip()):
        if mark[1].upper() == _letter(len(marks)):
            marks.append(mark)
    if len(marks) > 1 and marks[0].start() == 0:
        ends = [mark.start() for mark in marks[1:]] + [len(text)]
        return Options.of([text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)])
    lines = [line for line in text.split("\n") if line.strip()]
    return Options.of(lines) if len(lines) > 1 else None
