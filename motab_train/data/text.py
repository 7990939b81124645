"""Decoding a text file, one bounded line at a time."""

import codecs
import io
from collections.abc import Iterator
from typing import Any

from motab_train.data.rows import MAX_ROW_CHARACTERS, Source, check_expansion, too_long
from motab_train.errors import UserError

# The decoder works a block ahead of the reader, so its own error cannot name a line. It leaves
# this lone surrogate instead, which no valid text contains.
UNDECODABLE = "\udcff"
codecs.register_error("motab_train.mark", lambda error: (UNDECODABLE, error.end))

PROBLEMS = {
    UNDECODABLE: "this is not {encoding} text. Save the file as UTF-8. For questions, you can "
    "name its encoding instead, such as data.encoding=cp1252 for Western European Windows.",
    "\0": "there is a NUL character in this {encoding} text. Remove it, or set data.encoding.",
}

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def detect_encoding(head: bytes, declared: str | None) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if declared:
        return declared
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


class TextFile:
    """A file's text, with every kind of line end read as a newline."""

    def __init__(self, file: "io.BufferedReader[Any]", source: Source) -> None:
        self.path = source.path
        head = file.peek(4096)[:4096]
        self.encoding = detect_encoding(head, source.encoding)
        try:
            self._stream = io.TextIOWrapper(file, self.encoding, "motab_train.mark")
        except LookupError:
            cause = f"data.encoding={self.encoding} is not a text encoding."
            raise UserError(f"{cause} Use a name such as cp1252, latin-1 or gbk.") from None
        self.opening = head.decode(self.encoding, "ignore").lstrip()

    def location(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def lines(self) -> Iterator[str]:
        lines = iter(lambda: self._stream.readline(MAX_ROW_CHARACTERS + 1), "")
        for number, line in enumerate(lines, 1):
            self._check(line, number)
            if len(line) > MAX_ROW_CHARACTERS and not line.endswith("\n"):
                raise too_long(self.location(number))
            # Files that were joined with `cat` have a mark at the start of each part.
            yield line.lstrip("\ufeff")

    def read(self) -> str:
        parts: list[str] = []
        while part := self._stream.read(2**20):
            parts.append(part)
            check_expansion(self.path, len(parts) * 2**20)
        self._check(text := "".join(parts), 1)
        return text

    def _check(self, text: str, first_line: int) -> None:
        for mark, problem in PROBLEMS.items():
            if mark in text:
                line = first_line + text.count("\n", 0, text.index(mark))
                cause = problem.format(encoding=self.encoding.upper())
                raise UserError(f"{self.location(line)}: {cause}")
