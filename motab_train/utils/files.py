"""Writing files so that a kill or a full disk never leaves half of one in place."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from motab_train.errors import UserError


def expand_home(path: str | Path, key: str) -> Path:
    """`~name/...` means a user's home, which must exist. `key` is what gave the path."""
    home = str(path).partition("/")[0]
    if home.startswith("~") and not Path(os.path.expanduser(home)).is_dir():
        raise UserError(f"{key}: '{home}' is no home folder on this machine. Give a whole path.")
    return Path(path).expanduser()


def partial_path(path: Path) -> Path:
    """Where `path` is built. No reader's pattern matches this name."""
    return path.with_name(f".{path.name}.partial")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def retire(folder: Path) -> None:
    """Deletes a folder without a moment in which it is visible but incomplete."""
    hidden = folder.with_name(f".{folder.name}.old")
    remove(hidden)
    folder.rename(hidden)
    remove(hidden)


def publish(partial: Path, path: Path) -> None:
    """Moves a finished file or folder into place."""
    if partial.is_dir():
        for entry in partial.rglob("*"):
            flush_to_disk(entry)
    flush_to_disk(partial)
    if partial.is_dir() and path.is_dir():
        retire(path)
    partial.replace(path)
    flush_to_disk(path.parent)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a path at which to build a file or folder; it becomes `path` on success."""
    partial = partial_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    remove(partial)
    try:
        yield partial
        publish(partial, path)
    finally:
        remove(partial)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def hard_link(source: Path, path: Path, leave_out: Sequence[str] = ()) -> None:
    """A file or folder in a second place, by hard links where the file system allows them.

    That is safe for what is only ever replaced whole, and never written in place.
    """

    def link(old: str | Path, new: str | Path) -> None:
        try:
            os.link(old, new)
        except OSError:
            shutil.copy2(old, new)

    with atomic(path) as partial:
        if source.is_dir():
            shutil.copytree(
                source, partial, ignore=shutil.ignore_patterns(*leave_out), copy_function=link
            )
        else:
            link(source, partial)


def drop_torn_line(path: Path) -> bool:
    """Cuts off a last line that a kill left without its newline. Returns whether there was one."""
    with path.open("r+b") as file:
        whole = sum(len(line) for line in file if line.endswith(b"\n"))
        torn = whole < file.tell()
        if torn:
            file.truncate(whole)
    return torn
