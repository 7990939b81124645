"""Results that a study's runs would compute alike, and so compute once."""

import logging
from pathlib import Path

from motab_train.methods import find_method
from motab_train.run.setup import Setup
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import has_every_target, targets_folder
from motab_train.study.costs import worked_alike
from motab_train.utils.files import hard_link

log = logging.getLogger(__name__)

_RUNS = ("*/seed_*", "*/tuning/*", "*/tuning/*/seed_*")


def share_results(setup: Setup, study: Path) -> None:
    """Takes from the study's other runs the results whose fingerprints are this run's.

    Each result brings its clock, so that a run's time is what it would have taken alone.
    """
    if setup.folder.has_trained():
        return
    for file in sorted(file for runs in _RUNS for file in study.glob(f"{runs}/run.json")):
        other = RunDir(file.parent)
        if other != setup.folder:
            _share_answers(setup, other)
            _share_samples(setup, other)


def _share_answers(setup: Setup, other: RunDir) -> None:
    theirs = other.record().scores
    for name in (benchmark.name for benchmark in setup.benchmarks):
        answers = other.round(0) / "eval" / f"{name}.jsonl"
        is_same = theirs.get(name) == setup.record.scores[name]
        if not (is_same and _is_only_there(answers, other, setup.folder)):
            continue
        if worked_alike(other, setup.written, with_teacher=False):
            _take([answers.with_name(f".{name}.seconds"), answers], other, setup.folder)
            log.info("The untrained student's answers to %s are those of %s.", name, other.path)


def _share_samples(setup: Setup, other: RunDir) -> None:
    samples = other.trajectories(1)
    is_same = other.record().first_round == setup.record.first_round
    if not (is_same and _is_only_there(samples, other, setup.folder)):
        return
    method = find_method(setup.recipe.method)
    if method.batch_questions(setup.recipe) is not None:  # it trains between its batches
        return
    if method.target_k(setup.recipe) and not has_every_target(samples):
        return  # they are large, so a user may delete those of a finished run
    if worked_alike(other, setup.written, with_teacher=True):
        clocks = samples.parent.glob(".*.seconds")
        parts = [*clocks, samples.with_name("calibration"), targets_folder(samples), samples]
        _take(parts, other, setup.folder)
        log.info("Round 1's samples are those of %s.", other.path)


def _is_only_there(file: Path, source: RunDir, folder: RunDir) -> bool:
    return file.exists() and not (folder.path / file.relative_to(source.path)).exists()


def _take(parts: list[Path], source: RunDir, folder: RunDir) -> None:
    """The last part is the one that says that the result is complete."""
    for part in filter(Path.exists, parts):
        hard_link(part, folder.path / part.relative_to(source.path))
