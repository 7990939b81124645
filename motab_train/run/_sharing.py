"""Taking from a study's other runs the results whose fingerprints are this run's."""

import logging
from pathlib import Path

from motab_train.base.files import _link
from motab_train.methods import find_method
from motab_train.run._setup import Setup
from motab_train.store._targets import folder_of
from motab_train.store.run_dir import RunDir

log = logging.getLogger(__name__)


def share(setup: Setup, study: Path) -> None:
    """Each result brings its clock, so that a run's time is what it would have taken alone."""
    run, own = setup.run, setup.run.info()
    if own is None or run.has_trained():
        return
    # A round of several batches trains between them.
    is_whole = find_method(setup.recipe.method).batch_questions(setup.recipe) is None
    for file in sorted([*study.glob("*/seed_*/run.json"), *study.glob("*/tuning/*/run.json")]):
        if (theirs := (other := RunDir(file.parent)).info()) is None or other == run:
            continue
        for name in (b.name for b in setup.benchmarks):
            folder = other.round(0) / "eval"
            parts = [folder / f".{name}.seconds", folder / f"{name}.jsonl"]
            if theirs.scores.get(name) == own.scores[name] and _take(parts, other, run):
                log.info("The untrained student's answers to %s are those of %s.", name, other.path)
        whole = other.trajectories(1)
        parts = [
            *whole.parent.glob(".*.seconds"),
            whole.with_name("calibration"),
            folder_of(whole),
            whole,
        ]
        if is_whole and theirs.first_round == own.first_round and _take(parts, other, run):
            log.info("Round 1's samples are those of %s.", other.path)


def _take(parts: list[Path], source: RunDir, run: RunDir) -> bool:
    """The last part is the one that says that the result is complete."""
    places = [run.path / part.relative_to(source.path) for part in parts]
    if places[-1].exists() or not parts[-1].exists():
        return False
    for part, place in zip(parts, places, strict=True):
        if part.exists():
            _link(part, place)
    return True
