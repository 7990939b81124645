"""`final/`: the run's student and its card. People keep files of their own there too."""

import filecmp
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from motab_train.store.digests import digest
from motab_train.store.run_dir import RunDir, set_aside
from motab_train.utils.files import atomic, write_text

log = logging.getLogger(__name__)

_CARD = "README.md"
_ADAPTER = ("adapter/adapter_config.json", "adapter/adapter_model.safetensors")


def write_final(folder: RunDir, round: int, card: str) -> None:
    """Makes `final/` hold that round's student, and deletes nothing of the user's."""
    if folder.has_final() and folder.record().student_round == round:
        _renew_card(folder, card)
    else:
        _replace_student(folder, round, card)


def _renew_card(folder: RunDir, card: str) -> None:
    path = folder.path / "final" / _CARD
    if path.exists() and not _is_our_card(folder, path):
        if folder.record().card:
            log.info("%s has been edited, so it stays. The report has the new scores.", path)
            return
        log.info("The old model card is in %s.", set_aside(folder.path, [path]))
    write_text(path, card)
    folder.update_info(card=digest(card))


def _replace_student(folder: RunDir, round: int, card: str) -> None:
    """The old folder is moved and then emptied, so that a kill between the two loses nothing."""
    final = folder.path / "final"
    with atomic(final) as partial:
        shutil.copytree(folder.student(round), partial)
        (partial / _CARD).write_text(card, "utf-8")
        aside = set_aside(folder.path, [final])
    if aside:
        _keep_users_files(folder, aside / "final", final)
        for emptied in (aside, aside.parent):
            with suppress(OSError):
                emptied.rmdir()
        if aside.exists():
            log.info("final/ has a new student. Old files of the same names are in %s.", aside)
    folder.update_info(card=digest(card))


def _keep_users_files(folder: RunDir, old: Path, new: Path) -> None:
    if old.is_symlink():  # what it leads to is not ours to empty
        return
    ours = [old / name for name in _ADAPTER]
    ours += [old / weights.name for weights in new.glob("*.safetensors")]
    if _is_our_card(folder, old / _CARD):
        ours.append(old / _CARD)
    for path in ours:
        path.unlink(missing_ok=True)
    with suppress(OSError):
        (old / "adapter").rmdir()
    _move_missing(old, new)


def _move_missing(old: Path, new: Path) -> None:
    """Leaves in `old` only what `new` has another version of, and removes it if that is nothing."""
    for entry in list(old.iterdir()):
        twin = new / entry.name
        if not os.path.lexists(twin):
            entry.rename(twin)
        elif entry.is_dir() and twin.is_dir() and not entry.is_symlink():
            _move_missing(entry, twin)
        elif entry.is_file() and filecmp.cmp(entry, twin, shallow=False):
            entry.unlink()
    with suppress(OSError):
        old.rmdir()


def _is_our_card(folder: RunDir, path: Path) -> bool:
    if not path.is_file():
        return False
    return digest(path.read_text("utf-8", errors="replace")) == folder.record().card
