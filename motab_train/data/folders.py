"""Which files of a folder or a glob are read. Every data file that is left out is named."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from motab_train.data.cards import declared_files
from motab_train.data.rows import Source, choose_split
from motab_train.errors import UserError

DATA_SUFFIXES = (
    ".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".tab", ".parquet", ".arrow", ".xlsx",
)  # fmt: skip
_NOT_DATA = re.compile(
    r"(?:readme|licen[sc]e|notice|citation|changelog)(?:-[a-z\d.]+(?<=[.\d]\d)|-[a-z]+)?"
    r"(?:\.(?:txt|rst|cff|bib))?|requirements\.txt|~\$.*|_success"
    r"|(?:dataset_infos?|dataset_dict|state|config)\.json|.*\.(?:md|py|sh|ya?ml|lock|ipynb|crc)",
    re.IGNORECASE,
)
# The words by which `datasets` tells a split, so that a folder is split here as on the hub.
_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "dev", "val"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
_SHARD = re.compile(r"data/(\w+)-\d{5}-of-\d{5}.*")


def is_glob(path: str) -> bool:
    return bool(re.search(r"[*?[]", path)) and not os.path.exists(path)


def glob_files(source: Source) -> list[Path]:
    files: list[Path] = []
    for match in map(Path, sorted(glob.glob(os.path.expanduser(source.path), recursive=True))):
        files += _walk(match) if match.is_dir() else [match]
    data = _data_files(source, [f for f in dict.fromkeys(files) if not _NOT_DATA.fullmatch(f.name)])
    if not data:
        raise UserError(f"No data file matches {source.path}. Check the pattern.")
    return data


def folder_files(folder: Path, source: Source) -> list[Path]:
    """The files of the chosen subset and split. None, if they are of kinds that we do not read."""
    if not (everything := _walk(folder)):
        raise UserError(f"{source.path} has no data files. Check the path.")
    if not (files := _data_files(source, everything)):
        return []
    if card := declared_files(folder, source, files):
        splits, stray = card
        why = "README.md does not list them"
    else:
        splits, stray = _by_split(folder, _in_subset(folder, files, source))
        why = "their names do not say which split they belong to"
    if stray:
        source._note(f"is read without {_some(stray, folder)}, because {why}; a glob reads all")
    if "" in splits:
        return splits[""]
    split = choose_split(source, splits)
    if others := [file for name in splits if name != split for file in splits[name]]:
        source.choices.append(f"not read: {_some(others, folder)}")
    return splits[split]


def _walk(folder: Path) -> list[Path]:
    files = []
    for root, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        files += [Path(root, n) for n in names if n[0] != "." and not _NOT_DATA.fullmatch(n)]
    return sorted(files, key=str)


def _data_files(source: Source, files: list[Path]) -> list[Path]:
    """Text files count only where there is nothing else, since they are often notes."""
    for suffixes in (DATA_SUFFIXES, (".txt",)):
        if data := [f for f in files if f.name.lower().removesuffix(".gz").endswith(suffixes)]:
            if others := sorted(set(files) - set(data)):
                source._note(f"is read without {_some(others)}, which are of another kind")
            return data
    return []


def _in_subset(folder: Path, files: list[Path], source: Source) -> list[Path]:
    def names(file: Path) -> list[str]:
        return [*file.relative_to(folder).parts[:-1], file.name.partition(".")[0]]

    if not source.subset:
        return files
    if chosen := [file for file in files if source.subset in names(file)]:
        return chosen
    if source.only_hints and len(files) == 1:
        return files
    cause = f"{source.path} has no file or folder named for the subset '{source.subset}'."
    raise UserError(f"{cause} Name one of its files instead: {_some(files, folder)}.")


def _by_split(folder: Path, files: list[Path]) -> tuple[dict[str, list[Path]], list[Path]]:
    """The files of each split, and those left out. With no splits at all, the key is empty."""
    splits: dict[str, list[Path]] = {}
    for file in files:
        name = file.relative_to(folder).as_posix()
        words = (_SPLIT_WORDS.get(word) for word in re.split(r"[-._ 0-9/]", name.lower()))
        split = shard[1] if (shard := _SHARD.fullmatch(name)) else next(filter(None, words), "")
        splits.setdefault(split, []).append(file)
    if len(splits) == 1 or "" not in splits:
        return splits, []
    unnamed = splits.pop("")
    # Beside a training split they may be held-out questions; beside others they are the training.
    return (splits, unnamed) if "train" in splits else ({"train": unnamed} | splits, [])


def _some(files: Iterable[Path], folder: Path | None = None) -> str:
    names = [str(file.relative_to(folder)) if folder else file.name for file in files]
    return ", ".join(names[:8]) + f" and {len(names) - 8:,} more" * (len(names) > 8)
