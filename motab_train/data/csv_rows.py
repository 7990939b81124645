"""Rows of CSV and TSV files."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

from motab_train.data.columns import QUESTION_COLUMNS, USUAL_COLUMNS
from motab_train.data.line_rows import read_lines
from motab_train.data.paths import plain_name
from motab_train.data.rows import MAX_ROW_CHARACTERS, Rows, Source, check_names, too_long
from motab_train.data.text import TextFile
from motab_train.errors import UserError

DELIMITERS = ",;\t|"
HEADER_SEARCH_LINES = 20


@dataclass(frozen=True, slots=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    known: int
    """How many of the cells are column names that we look for."""

    @property
    def width(self) -> int:
        return sum(map(bool, self.cells))


def _as_header(number: int, line: str, delimiter: str, known: set[str]) -> Header:
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    return Header(number, delimiter, cells, len(known & set(map(plain_name, cells))))


def known_names(source: Source) -> set[str]:
    paths = (*USUAL_COLUMNS, *source.named_columns)
    return {plain_name(name) for path in paths for name in (path, path.partition(".")[0])}


def _find_header(lines: list[str], delimiters: str, source: Source) -> Header:
    """The first line with a known name; failing that, the first with more than a title's cell."""
    known = known_names(source)
    best = Header(1, delimiters[0], [], 0)
    for number, line in enumerate(lines, 1):
        splits = (_as_header(number, line, delimiter, known) for delimiter in delimiters)
        header = max(splits, key=lambda split: (split.known, split.width))
        if not best.known:
            if header.known or min(header.width, 2) > best.width:
                best = header
        elif line.count('"') % 2:
            break  # A cell of several lines starts here, and its text could look like anything.
        elif header.known > best.known and header.width > best.width:
            best = header  # The earlier line was a title such as "Question".
    return best


def _records(
    file: TextFile, lines: Iterable[str], header: Header, padded: bool
) -> Iterator[tuple[str, list[str]]]:
    record: list[str] = []
    start = header.line + 1

    def feed() -> Iterator[str]:
        size = 0
        for line in lines:
            size = len(line) + (size if record else 0)
            if size > MAX_ROW_CHARACTERS:
                raise too_long(file.location(start))
            record.append(line)
            yield line

    reader = csv.reader(feed(), delimiter=header.delimiter, skipinitialspace=padded, strict=True)
    while True:
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            # Many TSV writers never quote, so a cell may just begin with a quotation mark.
            cells = record[0].removesuffix("\n").split("\t")
            if header.delimiter != "\t" or len(record) > 1 or len(cells) != len(header.cells):
                cause = f"{file.location(start)}: a quoted cell is not closed properly ({error})."
                raise UserError(f'{cause} Close it, and write each " inside it as "".') from None
        yield file.location(start), cells
        start += len(record)
        record.clear()


def _is_table(top: list[str], header: Header, source: Source) -> bool:
    """Questions have commas too, so it takes a column's name, or tabs in every line."""
    if source.named_columns and header.known:
        return True
    if "?" in top[header.line - 1]:
        return False
    if set(map(plain_name, header.cells)) & set(map(plain_name, QUESTION_COLUMNS)):
        quoted = any(line.startswith('"') for line in top[header.line :])
        return header.width > 1 or quoted
    tabs = {line.strip().count("\t") for line in top if line.strip()}
    return header.known > 1 or (len(tabs) == 1 and tabs != {0})


def read_csv(file: TextFile, source: Source, usual_delimiter: str, or_lines: bool = False) -> Rows:
    """With `or_lines`, a file that is no table has one question a line."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = file.lines()
    if not (top := list(islice(lines, HEADER_SEARCH_LINES))):
        return
    header = _find_header(top, usual_delimiter + DELIMITERS, source)
    names, location = header.cells, file.location(header.line)
    if or_lines and not _is_table(top, header, source):
        yield from read_lines(file, source, chain(top, lines))
        return
    if any(line.strip() for line in top[: header.line - 1]):
        source._notes.add(location, "is the header; the text above it is skipped")
    check_names(location, names)
    padded = f"{header.delimiter} " in top[header.line - 1]
    for location, cells in _records(file, chain(top[header.line :], lines), header, padded):
        if not any(cell.strip() for cell in cells):
            continue
        if any(cell.strip() for cell in cells[len(names) :]):
            cause = f"{location}: the row has {len(cells)} cells, but the header has {len(names)}."
            raise UserError(f"{cause} Put double quotes around text with {header.delimiter!r}.")
        if any(names[len(cells) :]):
            source._notes.add(location, "has fewer cells than the header; quote any line breaks")
        yield location, {n: cell for n, cell in zip_longest(names, cells, fillvalue="") if n}
