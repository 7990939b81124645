"""Rows of what people type or export from a spreadsheet: CSV, TSV, plain lines and workbooks.

The header may lie under a title, so it is found by the column names that it holds.
"""

import csv
import datetime
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice, pairwise, zip_longest
from typing import IO, TYPE_CHECKING
from xml.etree.ElementTree import ParseError

from motab_train.data.cells import Cell, Number, as_text, plain_name
from motab_train.data.columns import QUESTION_COLUMNS, listed
from motab_train.data.rows import (
    MAX_ROW_CHARACTERS,
    Rows,
    Source,
    TextFile,
    check_expansion,
    split_kind,
    too_long,
)
from motab_train.errors import UserError

if TYPE_CHECKING:
    from openpyxl.cell import Cell as SheetCell
    from openpyxl.cell import MergedCell
    from openpyxl.worksheet.worksheet import Worksheet

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 20
_MARGIN_COLUMNS = 8  # of a sheet, right of its header, in which a stray value is noticed
_USUAL_COLUMNS = (*QUESTION_COLUMNS, "answer", "solution", "id")


@dataclass(frozen=True, slots=True)
class _Header:
    line: int
    names: list[str]
    delimiter: str = ""

    @property
    def width(self) -> int:
        return sum(map(bool, self.names))

    def count(self, paths: Iterable[str]) -> int:
        """How many of these columns it has."""
        return len(set(map(plain_name, paths)) & set(map(plain_name, self.names)))

    def known(self, source: Source) -> int:
        """How many of its names are usual, or were given by the user."""
        paths = (*_USUAL_COLUMNS, *source.named_columns)
        return self.count([*paths, *(path.partition(".")[0] for path in paths)])

    def require_distinct_names(self, location: str) -> None:
        for name, count in Counter(filter(None, self.names)).items():
            if count > 1:
                raise UserError(f"{location}: {count} columns are named '{name}'. Keep one.")


class _Widths:
    """Finds a row that was split at a comma, where a blank last column hides the extra cell.

    Such a row has more cells than another, and two neighbours that read as one text.
    """

    def __init__(self, header_cells: int, padded: bool) -> None:
        self._header_cells = header_cells
        self._padded = padded
        self._narrowest: int | None = None
        self._suspect = ""  # what to say of the widest row that looks split
        self._suspect_width = 0

    def check(self, location: str, cells: list[str]) -> None:
        width = len(cells)
        self._narrowest = min(width, self._narrowest or width)
        if width > self._suspect_width:
            for left, right in pairwise(cells):
                if self._read_as_one(left, right, width):
                    seam = f"{left[-20:]},{right[:20]}"
                    self._suspect = f"{location}: the row looks split at the comma in {seam!r}"
                    self._suspect_width = width
                    break
        if self._suspect_width > self._narrowest:
            raise UserError(
                f"{self._suspect}, and has more cells than another row. Put double quotes around "
                "text with ',', and give every row as many cells as the header."
            )

    def _read_as_one(self, left: str, right: str, width: int) -> bool:
        if not (left.strip() and right.strip()):
            return False
        if right.startswith(" ") and not self._padded:
            return True
        if sum(map(left.count, "([{")) > sum(map(left.count, ")]}")):
            return True
        # Within the header's width, two short numbers side by side are likely two columns.
        digits = r"\d" if width > self._header_cells else r"\d{3}(?!\d)"
        return left[-1].isdigit() and bool(re.match(digits, right))


def read_csv(file: TextFile, source: Source, usual_delimiter: str, or_lines: bool = False) -> Rows:
    """With `or_lines`, a file that is no table has one question a line."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = file.lines()
    top = list(islice(lines, _HEADER_SEARCH_LINES))
    if not top:
        return
    header = _csv_header(top, usual_delimiter + _DELIMITERS, source)
    if or_lines and not _is_table(top, header, source):
        yield from _one_question_a_line(file, chain(top, lines), source)
        return

    location = file.location(header.line)
    if any(line.strip() for line in top[: header.line - 1]):
        source.warnings.add(location, "is the header; the text above it is skipped")
    header.require_distinct_names(location)
    names = _trimmed(header.names)
    padded = f"{header.delimiter} " in top[header.line - 1]
    widths = _Widths(len(header.names), padded)
    for location, cells in _csv_records(file, chain(top[header.line :], lines), header, padded):
        if not any(cell.strip() for cell in cells):
            continue
        if any(cell.strip() for cell in cells[len(names) :]):
            cause = f"{location}: the row has {len(cells)} cells, but the header has {len(names)}."
            raise UserError(f"{cause} Put double quotes around text with {header.delimiter!r}.")
        if header.delimiter == ",":
            widths.check(location, cells)
        if any(names[len(cells) :]):
            source.warnings.add(location, "has fewer cells than the header; quote any line breaks")
        pairs = zip_longest(names, cells, fillvalue="")
        yield location, {name: cell for name, cell in pairs if name}


def _csv_header(lines: list[str], delimiters: str, source: Source) -> _Header:
    """The first line with a known name; failing that, the first with more than a title's cell."""
    best = _Header(1, [], delimiters[0])
    for number, line in enumerate(lines, 1):
        readings = (_split_line(number, line, delimiter) for delimiter in delimiters)
        header = max(readings, key=lambda reading: (reading.known(source), reading.width))
        if not best.known(source):
            if header.known(source) or min(header.width, 2) > best.width:
                best = header
        elif line.count('"') % 2:
            break  # A cell of several lines starts here, and its text could look like anything.
        elif header.known(source) > best.known(source) and header.width > best.width:
            best = header  # The earlier line was a title such as "Question".
    return best


def _split_line(number: int, line: str, delimiter: str) -> _Header:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return _Header(number, [cell.strip() for cell in cells], delimiter)


def _csv_records(
    file: TextFile, lines: Iterable[str], header: _Header, padded: bool
) -> Iterator[tuple[str, list[str]]]:
    """Each record's cells, after the location of its first line."""
    start = header.line + 1
    record: list[str] = []

    def recorded_lines() -> Iterator[str]:
        size = 0
        for line in lines:
            if not record:
                size = 0
            size += len(line)
            if size > MAX_ROW_CHARACTERS:
                raise too_long(file.location(start))
            record.append(line)
            yield line

    reader = csv.reader(
        recorded_lines(), delimiter=header.delimiter, skipinitialspace=padded, strict=True
    )
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            # Many TSV writers never quote, so a cell may just begin with a quotation mark.
            cells = record[0].removesuffix("\n").split("\t")
            if header.delimiter != "\t" or len(record) > 1 or len(cells) != len(header.names):
                cause = f"{file.location(start)}: a quoted cell is not closed properly ({error})."
                raise UserError(f'{cause} Close it, and write each " inside it as "".') from None
        yield file.location(start), cells
        start += len(record)
        record.clear()


def _is_table(top: list[str], header: _Header, source: Source) -> bool:
    """Questions have commas too, so it takes a column's name, or tabs in every line."""
    if source.named_columns and header.known(source):
        return True
    if "?" in top[header.line - 1]:
        return False
    if header.count(QUESTION_COLUMNS):
        quoted = any(line.startswith('"') for line in top[header.line :])
        return header.width > 1 or quoted
    tab_counts = {line.strip().count("\t") for line in top if line.strip()}
    evenly_tabbed = len(tab_counts) == 1 and 0 not in tab_counts
    return header.known(source) > 1 or evenly_tabbed


def _one_question_a_line(file: TextFile, lines: Iterable[str], source: Source) -> Rows:
    previous = None
    after_a_blank_line = set()
    for number, line in enumerate(lines, 1):
        is_heading = previous is None and plain_name(line).rstrip("s:") in QUESTION_COLUMNS
        if is_heading or not line.strip():
            continue
        if previous is not None:
            after_a_blank_line.add(number - previous > 1)
        previous = number
        yield file.location(number), {"question": line.strip()}
    if after_a_blank_line == {True, False}:
        source.warn("has groups of lines, but each line is read as a question; use JSON Lines")


def read_xlsx(file: IO[bytes], source: Source) -> Rows:
    """A workbook's sheets are its splits."""
    import openpyxl  # slow to import

    kind = ".xlsx, though it is a spreadsheet or a zip archive"
    with source.read_as(kind, zipfile.BadZipFile, KeyError, ValueError, ParseError):
        # zipfile never unpacks more than the size that a part declares.
        parts = zipfile.ZipFile(file).infolist()
        check_expansion(source.path, sum(part.file_size for part in parts))
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter.
            values = openpyxl.load_workbook(file, read_only=True, data_only=True)
            # Only a second reading tells a formula that was never calculated from a blank.
            formulas = openpyxl.load_workbook(file, read_only=True)
        with closing(values), closing(formulas):
            for sheet in (*values.worksheets, *formulas.worksheets):
                sheet.reset_dimensions()  # Some writers get them wrong.
            headers = {sheet.title: _sheet_header(sheet, source) for sheet in values.worksheets}
            title = _choose_sheet(headers, source)
            if title:
                yield from _sheet_rows(values[title], formulas[title], headers[title], source)


def _sheet_header(sheet: "Worksheet", source: Source) -> _Header:
    """The top row that has most known names, or else is widest. An empty sheet's has no names."""
    best = _Header(0, [])
    best_known, best_width = 0, 0
    for number, row in enumerate(islice(sheet.values, _HEADER_SEARCH_LINES), 1):
        header = _Header(number, _trimmed([(as_text(cell) or "").strip() for cell in row]))
        known = header.known(source)
        width = min(header.width, 2)
        # A later row with a known name is data, unless the earlier one was a title.
        if best_known and best_width > 1:
            break
        if (known, width) > (best_known, best_width):
            best, best_known, best_width = header, known, width
    return best


def _trimmed(cells: list[str]) -> list[str]:
    """Without the blank cells at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _choose_sheet(headers: dict[str, _Header], source: Source) -> str | None:
    filled = [title for title, header in headers.items() if header.names]
    by_name = {title.casefold(): title for title in filled}
    if source.split and source.split.casefold() in by_name:
        source.keys_used.add("split")
        return by_name[source.split.casefold()]
    if source.split and len(filled) > 1:
        return source.choose_split(filled)
    if not filled:
        return None
    asking = (*QUESTION_COLUMNS, *source.named_columns)
    likely = [title for title in filled if headers[title].count(asking)] or filled
    if source.held_out:
        splits = [title for title in filled if split_kind(title) or title in likely]
        if any(map(split_kind, splits)):
            return source.choose_split(splits)
    title = by_name.get("train", likely[0])
    others = [other for other in filled if other != title]
    if others:
        source.warn(f"is read from the sheet '{title}', and not {listed(others)} (data.split)")
    return title


def _sheet_rows(sheet: "Worksheet", formulas: "Worksheet", header: _Header, source: Source) -> Rows:
    place = f"{source.path}, sheet '{sheet.title}', row"
    header.require_distinct_names(f"{place} {header.line}")
    # openpyxl pads each row up to its last styled cell, which may lie 16,000 columns away.
    width = len(header.names) + _MARGIN_COLUMNS
    shown_rows = sheet.iter_rows(max_col=width)
    typed_rows = formulas.iter_rows(max_col=width, values_only=True)
    for number, (cells, typed) in enumerate(zip(shown_rows, typed_rows, strict=True), 1):
        if typed.count(None) == width:
            continue
        location = f"{place} {number}"
        values = [
            _shown_value(location, cell, formula, source)
            for cell, formula in zip(cells, typed, strict=True)
        ]
        if number == header.line or not any(map(as_text, values)):
            continue
        if number < header.line:
            source.warnings.add(location, "is above the header, and is skipped")
            continue
        pairs = list(zip_longest(header.names, values))
        if any(as_text(value) for name, value in pairs if not name):
            source.warnings.add(location, "has a cell under no column name, which is not read")
        yield location, {name: value for name, value in pairs if name}


def _shown_value(
    location: str, cell: "SheetCell | MergedCell", formula: object, source: Source
) -> Cell:
    """What the cell shows, without its rounding."""
    value = cell.value
    # A formula that gives empty text is stored with the type `str`.
    if value is None and formula is not None and cell.data_type != "str":
        cause = f"{location}: the formula in {cell.coordinate} has no stored result."
        raise UserError(f"{cause} Open the file in a spreadsheet program, and save it.")
    if cell.data_type == "e":
        source.warnings.add(location, "has a formula's error, which is read as text")
    if isinstance(value, (datetime.date, datetime.time, datetime.timedelta)):
        source.warnings.add(location, "has a date or a time; for 3/4 or 3:4, format it as text")
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return value
    # A spreadsheet shows 15 digits, which hides the error in 0.1 + 0.2.
    if "%" in cell.number_format:
        return f"{value * 100:.15g}%"
    return Number(value if isinstance(value, int) else f"{value:.15g}")
