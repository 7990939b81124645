"""Results that a study's runs would compute alike, and so compute once."""

import logging
from pathlib import Path

from motab_train.methods import find_method
from motab_train.run.setup import Setup
from motab_train.store.metrics import Row, read_rows, write_rows
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import StoredTargets, targets_folder
from motab_train.study.costs import worked_alike
from motab_train.utils.files import hard_link, remove

log = logging.getLogger(__name__)

_RUNS = ("*/seed_*", "*/tuning/*", "*/tuning/*/seed_*")


def share_stages(setup: Setup, study: Path) -> bool:
    """Takes as many first stages as another run has trained alike. Returns whether it took any."""
    if setup.folder.has_trained() or setup.finished:
        return False
    for stage in reversed(setup.each_stage()):
        last = stage.recipe.rounds
        for other in _others(setup, study):
            if _has_stage(other, setup, last):
                _take_rounds(setup, other, last)
                log.info("Up to round %d, this run is the same as %s.", last, other.path)
                return True
    return False


def _has_stage(other: RunDir, setup: Setup, last: int) -> bool:
    record = other.record()
    if record.changes or record.stage_digests.get(last) != setup.record.stage_digests[last]:
        return False
    if other.rounds_done() < last or not worked_alike(other, setup.whole, with_teacher=True):
        return False
    # Every student is needed for a benchmark that the other run lacks.
    kept = [other.student(round) for round in range(1, last + 1)]
    kept += [other.trajectories(round) for round in range(1, last + 1)]
    after = setup.at(last + 1).recipe
    if last < setup.whole.rounds and after.teacher.ema is not None:
        kept += [other.teacher(last)] if setup.at(last).recipe.teacher.ema is not None else []
    for round in range(max(1, last + 1 - after.train.replay), last + 1):
        if find_method(after.method).target_k(after):
            kept.append(targets_folder(other.trajectories(round)))
    return all(path.exists() for path in kept)


def _take_rounds(setup: Setup, other: RunDir, last: int) -> None:
    """Round 1 comes last, since until it is there the run counts as untrained."""
    folder, theirs = setup.folder, other.record().scores
    alike = [name for name, own in setup.record.scores.items() if theirs.get(name) == own]
    if alike != [benchmark.name for benchmark in setup.benchmarks] or len(alike) < len(theirs):
        alike = []  # the run scores the rounds for itself
    unwanted = ["set_aside"] if alike else ["set_aside", "eval"]

    def is_wanted(row: Row) -> bool:
        is_score = any(name.startswith("eval/") for name in row)
        return row.get("round", 0) <= last and (bool(alike) or not is_score)

    write_rows(folder.metrics, list(filter(is_wanted, read_rows(other.metrics))))
    for round in (0, *range(last, 0, -1)):
        if other.round(round).is_dir():
            remove(folder.round(round))
            hard_link(other.round(round), folder.round(round), leave_out=unwanted)


def _others(setup: Setup, study: Path) -> list[RunDir]:
    files = sorted(file for runs in _RUNS for file in study.glob(f"{runs}/run.json"))
    return [RunDir(file.parent) for file in files if RunDir(file.parent) != setup.folder]


def share_results(setup: Setup, study: Path) -> None:
    """Takes from the study's other runs the results whose fingerprints are this run's.

    Each result brings its clock, so that a run's time is what it would have taken alone.
    """
    if setup.folder.has_trained():
        return
    for other in _others(setup, study):
        _share_answers(setup, other)
        _share_samples(setup, other)


def _share_answers(setup: Setup, other: RunDir) -> None:
    theirs = other.record().scores
    for name in (benchmark.name for benchmark in setup.benchmarks):
        answers = other.round(0) / "eval" / f"{name}.jsonl"
        is_same = theirs.get(name) == setup.record.scores[name]
        if not (is_same and _is_only_there(answers, other, setup.folder)):
            continue
        if worked_alike(other, setup.whole, with_teacher=False):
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
    if method.target_k(setup.recipe) and not StoredTargets(samples).are_whole():
        return  # they are large, so a user may delete those of a finished run
    if worked_alike(other, setup.whole, with_teacher=True):
        clocks = samples.parent.glob(".*.seconds")
        parts = [*clocks, other.attempts(1), samples.with_name("calibration")]
        parts += [targets_folder(samples), samples]
        _take(parts, other, setup.folder)
        log.info("Round 1's samples are those of %s.", other.path)


def _is_only_there(file: Path, source: RunDir, folder: RunDir) -> bool:
    return file.exists() and not (folder.path / file.relative_to(source.path)).exists()


def _take(parts: list[Path], source: RunDir, folder: RunDir) -> None:
    """The last part is the one that says that the result is complete."""
    for part in filter(Path.exists, parts):
        hard_link(part, folder.path / part.relative_to(source.path))
