"""Deciding what a path is, which of its files are read, and which reader gets each.

Every data file that is left out is named in a warning. The `arrow` module is imported only where
it is needed, since pyarrow is slow to import.
"""

import glob
import gzip
import io
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import yaml

from motab_train.data.cells import Cell, Row
from motab_train.data.json_files import read_json, read_json_lines
from motab_train.data.rows import Rows, Source, TextFile, check_limits, split_kind
from motab_train.data.tables import read_csv, read_xlsx
from motab_train.errors import UserError, nearest

HUB_PREFIX = "hf://datasets/"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# Letters only, since hub names often end in a version: AceReason-1.1-SFT, s1K-1.1.
_FILE_SUFFIX = re.compile(r"\.[A-Za-z]+$")

_FORMATS = "JSON Lines, JSON, CSV, TSV, text, .xlsx, Arrow or Parquet"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet in the old .xls format, or one with a password",
    b"version https://git-lfs": "a Git LFS pointer (`git lfs pull` fetches the data)",
}
_DELIMITER_OF_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_DATA_SUFFIXES = (
    ".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".tab", ".parquet", ".arrow", ".xlsx",
)  # fmt: skip
_NOT_DATA = re.compile(
    r"(?:readme|licen[sc]e|notice|citation|changelog)(?:-[a-z\d.]+(?<=[.\d]\d)|-[a-z]+)?"
    r"(?:\.(?:txt|rst|cff|bib))?|requirements\.txt|~\$.*|_success"
    r"|(?:dataset_infos?|dataset_dict|state|config)\.json|.*\.(?:md|py|sh|ya?ml|lock|ipynb|crc)",
    re.IGNORECASE,
)
_SHARD = re.compile(r"data/(\w+)-\d{5}-of-\d{5}.*")
_NO_SPLIT = ""

_Splits = dict[str, list[Path]]


def read_rows(source: Source) -> Rows:
    """Yields each row with its location. A JSON number is given as the text that spells it."""
    if not source.path:
        raise UserError(f"Set data.path to a {_FORMATS} file, a saved data set or a hub name.")
    with source.read_as("rows", UnicodeError):
        for index, (location, row) in enumerate(_read(source)):
            if index == 0:  # By its first row, a reader has chosen its split.
                _warn_of_unused_split(source)
            check_limits(location, row)
            yield location, row


def is_glob(path: str) -> bool:
    return bool(re.search(r"[*?[]", path)) and not os.path.exists(path)


def _warn_of_unused_split(source: Source) -> None:
    # Not an error: a recipe written for a hub data set is often pointed at a file.
    if source.split and not source.split_is_hint and "split" not in source.keys_used:
        source.warn(f"has no splits, so data.split={source.split} is not used")


def _read(source: Source) -> Rows:
    path = Path(os.path.expanduser(source.path))
    is_file = path.exists() and not path.is_dir()  # or a pipe
    is_saved = (path / "state.json").is_file() or (path / "dataset_dict.json").is_file()
    if source.subset and (is_file or is_saved):
        source.warn("has no subsets, so data.subset is not used")
    if is_file:
        return _read_file(path, source)
    if is_glob(str(path)):
        return _read_files(_glob_files(source), source)
    if path.is_dir() and not is_saved:
        files = _folder_files(path, source)
        if files:
            return _read_files(files, source)

    name = str(path.resolve()) if path.is_dir() else _hub_name(source.path, path)
    from motab_train.data import arrow

    return arrow.read_saved(path, source) if is_saved else arrow.read_dataset(name, source)


def _hub_name(typed: str, path: Path) -> str:
    """Refuses what looks more like a mistyped path, which must not be sent to the hub."""
    name = typed.removeprefix(HUB_PREFIX)
    has_suffix = _FILE_SUFFIX.search(typed)
    looks_like_path = name == typed and (has_suffix or path.parent.is_dir())
    if _HUB_NAME.fullmatch(name) and not looks_like_path:
        return name
    neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
    hints = [f"{typed} does not exist.", nearest(path.name, neighbours) or "Check the path."]
    if not has_suffix:
        hints.append(f"For a data set on the hub, write {HUB_PREFIX}OWNER/NAME.")
    raise UserError(" ".join(hints))


def _read_files(files: list[Path], source: Source) -> Rows:
    """Each by its own reader, so that their kinds, columns and types need not agree."""
    for file in source.with_progress(files):
        one = replace(source, path=str(file), split=None, subset=None, choices=[], keys_used=set())
        with one.read_as("rows", UnicodeError):
            yield from _read_file(file, one)
    if len(files) > 1:
        source.choices.append(f"{len(files):,} files")


def _read_file(path: Path, source: Source) -> Rows:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.peek(64)
        for magic, kind in _OTHER_FORMATS.items():
            if head.startswith(magic):
                raise UserError(f"{source.path} is {kind}. Give a {_FORMATS} file.")
        if head.startswith(b"PK\x03\x04"):
            yield from read_xlsx(file, source)
        elif head.startswith(b"PAR1") or suffix == ".parquet":
            from motab_train.data.arrow import read_parquet

            yield from read_parquet(path, source)
        elif head.startswith((b"ARROW1", b"\xff\xff\xff\xff")) or suffix == ".arrow":
            from motab_train.data.arrow import read_arrow

            yield from read_arrow(path, source)
        elif head.startswith(b"\x1f\x8b"):
            yield from _read_text(io.BufferedReader(gzip.GzipFile(fileobj=file)), path, source)
        else:
            yield from _read_text(file, path, source)


def _read_text(binary: io.BufferedReader, path: Path, source: Source) -> Rows:
    file = TextFile(binary, source)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _DELIMITER_OF_SUFFIX:
        return read_csv(file, source, _DELIMITER_OF_SUFFIX[suffix])
    if suffix == ".json" or re.match(r"\[\s*[{\"]|\{\s*\n\s*\"", file.opening):
        return read_json(file, source)
    if suffix in (".jsonl", ".ndjson") or re.match(r'\{\s*"', file.opening):
        return read_json_lines(file)
    return read_csv(file, source, ",", or_lines=suffix in (".txt", ".text", ""))


def _glob_files(source: Source) -> list[Path]:
    matched: list[Path] = []
    for match in map(Path, sorted(glob.glob(os.path.expanduser(source.path), recursive=True))):
        matched += _walk(match) if match.is_dir() else [match]
    candidates = [file for file in dict.fromkeys(matched) if not _NOT_DATA.fullmatch(file.name)]
    files = _data_files(candidates, source)
    if not files:
        raise UserError(f"No data file matches {source.path}. Check the pattern.")
    return files


def _folder_files(folder: Path, source: Source) -> list[Path]:
    """The files of the chosen subset and split. Empty if they are of kinds that we do not read."""
    everything = _walk(folder)
    if not everything:
        raise UserError(f"{source.path} has no data files. Check the path.")
    files = _data_files(everything, source)
    if not files:
        return []

    subsets, default_subset = _declared_subsets(folder, set(files))
    if subsets:
        splits = _declared_splits(folder, subsets, default_subset, source)
        reason = "README.md does not list them"
        declared = {file for subset in subsets.values() for file in _files_of(subset)}
        stray = [file for file in files if file not in declared]
    else:
        splits, stray = _splits_by_name(folder, _in_subset(folder, files, source), source.held_out)
        reason = "their names do not say which split they belong to"
    if stray:
        source.warn(f"is read without {_some(stray, folder)}, because {reason}; a glob reads all")

    if _NO_SPLIT in splits:
        return splits[_NO_SPLIT]
    chosen = splits.pop(source.choose_split(splits))
    if splits:
        source.choices.append(f"not read: {_some(_files_of(splits), folder)}")
    return chosen


def _walk(folder: Path) -> list[Path]:
    files = []
    for root, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        visible = [name for name in names if not name.startswith(".")]
        files += [Path(root, name) for name in visible if not _NOT_DATA.fullmatch(name)]
    return sorted(files, key=str)


def _data_files(files: list[Path], source: Source) -> list[Path]:
    """Text files count only where there is nothing else, since they are often notes."""
    for suffixes in (_DATA_SUFFIXES, (".txt",)):
        data = [file for file in files if file.name.lower().removesuffix(".gz").endswith(suffixes)]
        if not data:
            continue
        others = sorted(set(files) - set(data))
        if others:
            source.warn(f"is read without {_some(others)}, which are of another kind")
        return data
    return []


def _declared_subsets(folder: Path, files: set[Path]) -> tuple[dict[str, _Splits], str]:
    """The subsets in the `configs` of a data set's README.md, if any, and the default's name."""
    readme = folder / "README.md"
    if not readme.is_file():
        return {}, ""
    from huggingface_hub import metadata_load

    try:
        configs = (metadata_load(readme) or {}).get("configs") or []
        subsets = {
            str(config["config_name"]): _config_files(folder, config, files)
            for config in configs
            if "data_files" in config
        }
        defaults = [str(config["config_name"]) for config in configs if config.get("default")]
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"Cannot read the `configs` at the top of {readme} ({error!r})."
        raise UserError(f"{cause} Fix them, or name the files with a glob.") from None
    return subsets, defaults[0] if defaults else "default"


def _config_files(folder: Path, config: Row, files: set[Path]) -> _Splits:
    def as_list(value: Cell) -> list[Cell]:
        return value if isinstance(value, list) else [value]

    root = folder / (config.get("data_dir") or "")
    splits: _Splits = {}
    for entry in as_list(config["data_files"]):
        if isinstance(entry, str):
            entry = {"split": "train", "path": entry}
        for pattern in as_list(entry["path"]):
            names = sorted(glob.glob(pattern, root_dir=root, recursive=True))
            matched = [root / name for name in names if root / name in files]
            splits.setdefault(str(entry["split"]), []).extend(matched)
    return splits


def _declared_splits(
    folder: Path, subsets: dict[str, _Splits], default: str, source: Source
) -> _Splits:
    subset = source.choose("subset", subsets, default)
    splits = {name: files for name, files in subsets[subset].items() if files}
    if not splits:
        readme = folder / "README.md"
        raise UserError(f"The files that {readme} lists for '{subset}' are missing. Download them.")
    return splits


def _in_subset(folder: Path, files: list[Path], source: Source) -> list[Path]:
    """The files that are named for the subset, or lie in a folder that is."""

    def names(file: Path) -> list[str]:
        return [*file.relative_to(folder).parts[:-1], file.name.partition(".")[0]]

    if not source.subset:
        return files
    chosen = [file for file in files if source.subset in names(file)]
    if chosen:
        return chosen
    if source.split_is_hint and len(files) == 1:
        return files
    cause = f"{source.path} has no file or folder named for the subset '{source.subset}'."
    raise UserError(f"{cause} Name one of its files instead: {_some(files, folder)}.")


def _splits_by_name(folder: Path, files: list[Path], held_out: bool) -> tuple[_Splits, list[Path]]:
    """The files of each split, and those that are left out."""
    splits: _Splits = {}
    for file in files:
        splits.setdefault(_split_in(file.relative_to(folder).as_posix()), []).append(file)
    if len(splits) == 1 or _NO_SPLIT not in splits:
        return splits, []
    unnamed = splits.pop(_NO_SPLIT)
    # Beside a training split they may be held-out questions; beside others they are the training.
    if held_out and list(splits) == ["train"]:
        return splits | {"other": unnamed}, []
    if "train" in splits:
        return splits, unnamed
    return {"train": unnamed} | splits, []


def _split_in(name: str) -> str:
    shard = _SHARD.fullmatch(name)
    return shard[1] if shard else split_kind(name)


def _files_of(splits: _Splits) -> list[Path]:
    return [file for files in splits.values() for file in files]


def _some(files: Iterable[Path], folder: Path | None = None) -> str:
    """The first few names, for a message."""
    names = [str(file.relative_to(folder)) if folder else file.name for file in files]
    first = ", ".join(names[:8])
    return f"{first} and {len(names) - 8:,} more" if len(names) > 8 else first
