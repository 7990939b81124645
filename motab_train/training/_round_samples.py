"""What a round trains on: its own samples, those of earlier rounds, and the user's."""

import json
from pathlib import Path

from motab_train.base.files import write_text
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.store.run_dir import Position, RunDir
from motab_train.training.samples import SampleFile


def add_replayed(
    samples: SampleFile, recipe: Recipe, run: RunDir, at: Position, batches: int
) -> None:
    """A round of several batches deals the earlier samples out among them."""
    for round in range(max(1, at.round - recipe.train.replay), at.round):
        path = _existing(run.trajectories(round), "train.replay")
        samples._add(path, times=lambda line: line % batches == at.batch)


def take_mixed(own: int, recipe: Recipe, run: RunDir, at: Position) -> tuple[range, int]:
    """The lines of the user's file for this batch, and how many the round has then taken.

    Each round's folder records what it took, so the place in the file survives a resume, a fork
    and a changed share.
    """
    first = sum(taken for n in range(1, at.round) for _, taken in _record(run, n))
    earlier = _record(run, at.round)[: at.batch]
    before = sum(taken for _, taken in earlier)
    total = max(before, round(recipe.train.mix.share * (own + sum(n for n, _ in earlier))))
    write_text(_record_path(run, at.round), json.dumps([*earlier, [own, total - before]]) + "\n")
    return range(first + before, first + total), total


def add_mixed(samples: SampleFile, run: RunDir, lines: range) -> None:
    """After its last line, the file begins again."""
    path = _existing(run.path / "mix.jsonl", "train.mix")
    with path.open("rb") as file:
        size = sum(1 for _ in file)
    samples._add(path, times=lambda line: len(lines[(line - lines.start) % size :: size]), mix=True)


def _record_path(run: RunDir, round: int) -> Path:
    return run.round(round) / "mixed.json"


def _record(run: RunDir, round: int) -> list[list[int]]:
    """For each batch, the numbers of its own samples and of the user's."""
    path = _record_path(run, round)
    return json.loads(path.read_bytes()) if path.exists() else []


def _existing(path: Path, key: str) -> Path:
    if not path.exists():
        raise UserError(f"{key} needs {path}, which is missing. Restore it.")
    return path
