"""Rows of an Excel workbook. Its sheets are its splits."""

import datetime
import warnings
import zipfile
from contextlib import closing
from itertools import islice, zip_longest
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import openpyxl

from motab_train.data import rows
from motab_train.data.columns import QUESTION_COLUMNS, listed
from motab_train.data.csv_rows import HEADER_SEARCH_LINES, known_names
from motab_train.data.paths import plain_name
from motab_train.data.rows import Rows, Source, check_expansion, check_names, reported
from motab_train.data.values import Number, as_text
from motab_train.errors import UserError


def read_xlsx(file: IO[bytes], source: Source) -> Rows:
    kind = ".xlsx, though it is a spreadsheet or a zip archive"
    with reported(source, kind, zipfile.BadZipFile, KeyError, ValueError, ParseError):
        # zipfile never unpacks more than the size that a part declares.
        check_expansion(source.path, sum(p.file_size for p in zipfile.ZipFile(file).infolist()))
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter.
            values = openpyxl.load_workbook(file, read_only=True, data_only=True)
            # Only a second reading tells a formula that was never calculated from a blank.
            formulas = openpyxl.load_workbook(file, read_only=True)
        with closing(values), closing(formulas):
            for sheet in (*values.worksheets, *formulas.worksheets):
                sheet.reset_dimensions()  # Some writers get them wrong.
            headers = {sheet.title: _header(sheet, source) for sheet in values.worksheets}
            if title := _choose_sheet(headers, source):
                yield from _rows(values[title], formulas[title], *headers[title], source)


def _header(sheet: Any, source: Source) -> tuple[int, list[str]]:
    """The number and cells of the top row that has most known names, or else is widest."""
    known = known_names(source)
    best, best_rank = (0, list[str]()), (0, 0)
    for number, row in enumerate(islice(sheet.values, HEADER_SEARCH_LINES), 1):
        cells = [(as_text(cell) or "").strip() for cell in row]
        rank = len(known & set(map(plain_name, cells))), min(2, sum(map(bool, cells)))
        # A later row with a known name is data, unless the earlier one was a title.
        if rank > best_rank and not (best_rank[0] and (best_rank[1] > 1 or not rank[0])):
            best, best_rank = (number, cells), rank
    return best


def _choose_sheet(headers: dict[str, tuple[int, list[str]]], source: Source) -> str | None:
    filled = [title for title, (number, _) in headers.items() if number]
    by_name = {title.casefold(): title for title in filled}
    if source.split and (source.split.casefold() in by_name or len(filled) > 1):
        source._chosen.add("split")
        return by_name.get(source.split.casefold()) or rows.choose_split(source, filled)
    asking = set(map(plain_name, (*QUESTION_COLUMNS, *source.named_columns)))
    likely = [title for title in filled if asking & set(map(plain_name, headers[title][1]))]
    title = by_name.get("train") or next(iter(likely or filled), None)
    if others := [other for other in filled if other != title]:
        source._note(f"is read from the sheet '{title}', and not {listed(others)} (data.split)")
    return title


def _rows(sheet: Any, formulas: Any, top: int, names: list[str], source: Source) -> Rows:
    where = f"{source.path}, sheet '{sheet.title}', row"
    check_names(f"{where} {top}", names)
    for number, (cells, typed) in enumerate(zip(sheet.rows, formulas.values, strict=True), 1):
        location = f"{where} {number}"
        values = [_value(location, *pair, source) for pair in zip(cells, typed, strict=True)]
        if number == top or not any(map(as_text, values)):
            continue
        if number < top:
            source._notes.add(location, "is above the header, and is skipped")
            continue
        named = list(zip_longest(names, values))
        if any(as_text(value) for name, value in named if not name):
            source._notes.add(location, "has a cell under no column name, which is not read")
        yield location, {name: value for name, value in named if name}


def _value(location: str, cell: Any, typed: Any, source: Source) -> Any:
    """What the cell shows, without its rounding."""
    value = cell.value
    # A formula that gives empty text is stored with the type `str`.
    if value is None and typed is not None and cell.data_type != "str":
        cause = f"{location}: the formula in {cell.coordinate} has no stored result."
        raise UserError(f"{cause} Open the file in a spreadsheet program, and save it.")
    if cell.data_type == "e":
        source._notes.add(location, "has a formula's error, which is read as text")
    if isinstance(value, (datetime.date, datetime.time, datetime.timedelta)):
        source._notes.add(location, "has a date or a time; for 3/4 or 3:4, format it as text")
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return value
    # A spreadsheet shows 15 digits, which hides the error in 0.1 + 0.2.
    if "%" in cell.number_format:
        return f"{value * 100:.15g}%"
    return Number(value if isinstance(value, int) else f"{value:.15g}")
