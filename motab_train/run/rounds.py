"""The whole run. Every phase skips what an earlier attempt finished, which is how it resumes."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from motab_train.config.hf_overrides import auto_class, read_config
from motab_train.distributed import stopping
from motab_train.errors import Diverged, NothingToTrain
from motab_train.reporting import summary
from motab_train.reporting.model_card import model_card
from motab_train.reporting.report import write_report
from motab_train.run.averaging import advance_teacher
from motab_train.run.batches import Batches
from motab_train.run.evaluation import score_round
from motab_train.run.run import Run
from motab_train.run.sources import with_validation
from motab_train.run.start import (
    restore_last_student,
    resumed_trainer,
    save_student,
    score_past_rounds,
)
from motab_train.store.final import write_final
from motab_train.store.run_dir import Pause, Position, read_clock
from motab_train.training.epochs import train_on
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)

_WAYS_ON: dict[type, tuple[Literal["diverged", "filtered"], str]] = {
    Diverged: ("diverged", "Run the command again with a lower rate, and it goes on from there."),
    NothingToTrain: (
        "filtered",
        "Run the command again with a key or a file changed, such as motab.drop_wrong, max_length "
        "or the grader, and it writes the round again.",
    ),
}


def train(run: Run) -> None:
    done = run.world.on_main(run.folder.rounds_done)
    at = run.world.on_main(run.folder.position)
    score_past_rounds(run)
    if run.finished:
        restore_last_student(run)
        _finish(run)
        return

    times = _Times(run)
    with times.of("start_up"):
        trainer, at = resumed_trainer(run, done + 1, at)
    with closing(trainer), stopping.saving_on_signals(), _pausing_on_failure(run):
        if at.total_steps == 0:
            score_round(run, 0)
            _Times(run).log(0)
        for round in range(done + 1, run.recipe.rounds + 1):
            if at.round != round:
                at = Position(round=round, total_steps=at.total_steps)
            at = _train_round(run, trainer, at, times)
    _finish(run)


def _train_round(run: Run, trainer: Trainer, at: Position, times: "_Times") -> Position:
    """Synthesise, train, sync, evaluate. Most methods make a round's samples in one batch."""
    engines, metrics, round = run.engines, run.metrics, at.round
    advance_teacher(run, round)
    batches = Batches(run, round)
    while at.batch < len(batches):
        samples = batches.write(at.batch)
        engines.sleep()
        with times.of("training"):
            at = train_on(trainer, samples, at, len(batches), run.folder, metrics)
        if at.batch < len(batches):
            metrics.log(round, {"batch": at.batch, **engines.sync(trainer)})
    batches.join()
    times.add("synthesis", batches.seconds())
    summary.say_training(round, metrics.rows)

    engines.sleep()
    with times.of("export"):
        save_student(run, trainer, round)
    metrics.log(round, {"batch": at.batch, **engines.sync(trainer)})

    score_round(run, round)
    times.log(round)
    summary.say_setbacks(round, metrics.rows)
    run.world.on_main(lambda: _update_report(run))
    run.world.on_main(lambda: run.folder.mark_done(at))
    return at


def synthesize(run: Run) -> None:
    """As much of round 1 as needs no training."""
    if run.world.on_main(run.folder.has_trained):
        log.info("This run is past its first synthesis: see %s.", run.folder.round(1))
        return
    run.engines.start(run, 1)
    with stopping.saving_on_signals():
        log.info("The trajectories are in %s.", Batches(run, 1).write(0))


def _finish(run: Run) -> None:
    run.world.on_main(lambda: _publish_final(run))
    _, validation = with_validation(run.recipe)
    summary.say_best(run.metrics.rows, run.folder, run.recipe.rounds, validation)
    final, report = run.folder.path / "final", run.folder.path / "report.html"
    log.info("Done. The student is in %s, and the report in %s.", final, report)


def _publish_final(run: Run) -> None:
    """`final/` is the last student, with a model card."""
    student = run.folder.kept_student(run.recipe.rounds)
    assert student is not None
    loader = auto_class(read_config(str(student), run.recipe.trust_remote_code)).__name__
    card = model_card(run.written, run.metrics.rows, loader)
    write_final(run.folder, run.recipe.rounds, card)
    _update_report(run)  # which now says that the run has finished
    run.folder.update_info(finished_rounds=run.recipe.rounds)


def _update_report(run: Run) -> None:
    try:
        write_report([run.folder.path])
    except Exception as error:  # a report is never worth a run
        log.warning("The report was not updated: %s", error)


@contextmanager
def _pausing_on_failure(run: Run) -> Iterator[None]:
    """The same command would fail again, so the next may change what mends it."""
    try:
        yield
    except (Diverged, NothingToTrain) as error:
        cause, way = _WAYS_ON[type(error)]
        message = f"{error} {way}"
        if run.world.is_main:
            run.folder.update_info(pause=Pause(run.folder.position().total_steps, cause, message))
        raise type(error)(message) from None


class _Times:
    """The wall time of a round's phases, as its `time/` metrics."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.add(phase, time.monotonic() - started)

    def add(self, phase: str, seconds: float) -> None:
        self.seconds[phase] += seconds

    def log(self, round: int) -> None:
        """Ends the round. What an earlier attempt computed counts with the time that it took."""
        seconds, self.seconds = self.seconds, defaultdict(float)
        rows = [row for row in self.run.metrics.rows if row.get("round") == round]
        if any(name.startswith("time/") for row in rows for name in row):
            return
        folder = self.run.folder.round(round)
        stepping = sum(row.get("train/seconds", 0) for row in rows)
        seconds["training"] = max(seconds["training"], stepping)
        seconds["calibration"] = _clocks(folder / "calibration")
        seconds["sync"] = sum(row.get("sync/seconds", 0) for row in rows)
        seconds["evaluation"] = _clocks(folder / "eval")
        row = {f"time/{phase}": spent for phase, spent in seconds.items() if spent}
        if row:
            self.run.metrics.log(round, row)


def _clocks(folder: Path) -> float:
    return sum(read_clock(clock) for clock in folder.glob(".*.seconds"))
