"""Deciding what a path is, and which reader gets it."""

import gzip
import io
import os
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from motab_train.data import rows
from motab_train.data.csv_rows import read_csv
from motab_train.data.folders import folder_files, glob_files, is_glob
from motab_train.data.json_rows import read_json, read_json_lines
from motab_train.data.rows import Rows, Source, check_limits, counted, reported
from motab_train.data.text import TextFile
from motab_train.errors import UserError, nearest

HUB_PREFIX = "hf://datasets/"
HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# Letters only, since hub names often end in a version: AceReason-1.1-SFT, s1K-1.1.
FILE_SUFFIX = re.compile(r"\.[A-Za-z]+$")
FORMATS = "JSON Lines, JSON, CSV, TSV, text, .xlsx, Arrow or Parquet"
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet in the old .xls format, or one with a password",
    b"version https://git-lfs": "a Git LFS pointer (`git lfs pull` fetches the data)",
}
DELIMITER_OF_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


def read_rows(
    path: str, split: str | None = None, subset: str | None = None, encoding: str | None = None
) -> Rows:
    """Yields each row with its location. A JSON number is given as the text that spells it."""
    return read_source(Source(path, split, subset, encoding))


def read_source(source: Source) -> Rows:
    if not source.path:
        raise UserError(f"Set data.path to a {FORMATS} file, a saved data set or a hub name.")
    with reported(source, "rows", UnicodeError):
        for index, (location, row) in enumerate(_read(source)):
            if not index:  # by its first row, a reader has chosen its split
                rows.note_no_splits(source)
            check_limits(location, row)
            yield location, row


def _read(source: Source) -> Rows:
    path = Path(os.path.expanduser(source.path))
    saved = (path / "state.json").is_file() or (path / "dataset_dict.json").is_file()
    if path.exists() and (saved or not path.is_dir()):
        if source.subset:
            source._note("has no subsets, so data.subset is not used")
        return _reader("arrow_rows").read_saved(path, source) if saved else _read_file(path, source)

    if is_glob(str(path)):
        return _read_files(glob_files(source), source)
    if path.is_dir() and (files := folder_files(path, source)):
        return _read_files(files, source)
    name = str(path.resolve()) if path.is_dir() else _hub_name(source.path, path)
    return _reader("hub").read_hub(name, source)


def _read_files(files: list[Path], source: Source) -> Rows:
    """Each by its own reader, so that their kinds, columns and types need not agree."""
    for file in counted(files, source):
        shard = replace(source, path=str(file), split=None, subset=None, choices=[], _chosen=set())
        with reported(shard, "rows", UnicodeError):
            yield from _read_file(file, shard)
    if len(files) > 1:
        source.choices.append(f"{len(files):,} files")


def _hub_name(typed: str, path: Path) -> str:
    if typed.startswith(HUB_PREFIX) and HUB_NAME.fullmatch(name := typed.removeprefix(HUB_PREFIX)):
        return name
    if HUB_NAME.fullmatch(typed) and not FILE_SUFFIX.search(typed) and not path.parent.is_dir():
        return typed
    neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
    hints = [f"{typed} does not exist.", nearest(path.name, neighbours) or "Check the path."]
    if not FILE_SUFFIX.search(typed):
        hints.append(f"For a data set on the hub, write {HUB_PREFIX}OWNER/NAME.")
    raise UserError(" ".join(hints))


def _read_file(path: Path, source: Source) -> Rows:
    with path.open("rb") as file:
        head = file.peek(64)
        for magic, kind in OTHER_FORMATS.items():
            if head.startswith(magic):
                raise UserError(f"{source.path} is {kind}. Give a {FORMATS} file.")
        if head.startswith(b"PK\x03\x04"):
            yield from _reader("xlsx_rows").read_xlsx(file, source)
        elif head.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            yield from _reader("arrow_rows").read_parquet(source)
        elif head.startswith((b"ARROW1", b"\xff\xff\xff\xff")) or path.suffix.lower() == ".arrow":
            yield from _reader("arrow_rows").read_arrow(source)
        else:
            zipped = head.startswith(b"\x1f\x8b")
            plain = io.BufferedReader(gzip.GzipFile(fileobj=file)) if zipped else file
            suffix = Path(path.name.lower().removesuffix(".gz")).suffix
            yield from _read_text(TextFile(plain, source), suffix, source)


def _reader(name: str) -> Any:
    """pyarrow and openpyxl are slow to import, and text files need neither."""
    return import_module(f"{__package__}.{name}")


def _read_text(file: TextFile, suffix: str, source: Source) -> Rows:
    if suffix in DELIMITER_OF_SUFFIX:
        return read_csv(file, source, DELIMITER_OF_SUFFIX[suffix])
    if suffix == ".json" or re.match(r"\[\s*[{\"]|\{\s*\n\s*\"", file.opening):
        return read_json(file, source)
    if suffix in (".jsonl", ".ndjson") or re.match(r'\{\s*"', file.opening):
        return read_json_lines(file, source)
    return read_csv(file, source, ",", or_lines=suffix in (".txt", ".text", ""))
