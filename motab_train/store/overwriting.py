"""What a verb checks before it writes a file outside the course of a run."""

import os
import re
from pathlib import Path

from motab_train.errors import UserError

# The entries of a run's folder. Anything else in it is the user's.
_OWN = re.compile(
    r"\..*|round_\d+|checkpoints|final|logs|wandb|eval|set_aside|(calibration|analysis)(\.json)?"
    r"|recipe\.yaml|(run|shipped_recipes)\.json|(metrics|mix|questions)\.jsonl|report\.html"
)


def refuse_run_files(out: Path, run: Path | None = None) -> None:
    """`out` must not be among the own files of `run` or of any other run, by any link."""
    # A link may lead into a run, or out of it, as when `checkpoints` is on another disk.
    steps = [Path(os.path.realpath(path.parent), path.name) for path in (out, *out.parents)]
    target = Path(os.path.realpath(out))
    owners = [
        entry.parent
        for entry in (*steps, target, *target.parents)
        if _OWN.fullmatch(entry.name) and entry.name != ".." and _is_run(entry.parent, run)
    ]
    if run is not None:
        own = [entry for entry in run.iterdir() if _OWN.fullmatch(entry.name)]
        own += [inner for entry in own for inner in entry.glob("*")]
        owners += [run for entry in own if target.is_relative_to(os.path.realpath(entry))]
    if owners:
        raise UserError(f"{out} is among the run's own files in {owners[0]}. Choose another --out.")


def _is_run(folder: Path, known: Path | None) -> bool:
    if known is not None and folder == known.resolve():
        return True
    return all(os.path.isfile(folder / name) for name in ("run.json", "recipe.yaml"))


def refuse_foreign(path: Path, mark: str) -> None:
    """`path` may be replaced only if it has `mark` near its start, as our own files do."""
    if not path.exists():
        return
    if path.is_file():
        with path.open("rb") as file:
            if mark.encode() in file.read(2048):
                return
    raise UserError(f"{path} was not written by motab-train, and would be lost. Move it away.")
