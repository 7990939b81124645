"""The whole run. Every phase skips what an earlier attempt finished, which is how it resumes."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from motab_train.config.hf_overrides import auto_class, read_config
from motab_train.config.recipe import Stage
from motab_train.distributed import stopping
from motab_train.errors import Diverged, NothingToTrain
from motab_train.reporting import summary
from motab_train.reporting.model_card import model_card
from motab_train.reporting.report import write_report
from motab_train.run.averaging import advance_teacher
from motab_train.run.batches import Batches
from motab_train.run.ending import Ending, ending
from motab_train.run.evaluation import score_round
from motab_train.run.run import Run
from motab_train.run.start import (
    restore_student,
    resumed_trainer,
    save_student,
    say_resuming,
    score_past_rounds,
)
from motab_train.store.final import write_final
from motab_train.store.reader import benchmark_name
from motab_train.store.run_dir import Pause, Position, read_clock
from motab_train.training.epochs import train_on
from motab_train.training.trainer import Trainer
from motab_train.utils.files import write_text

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
    score_past_rounds(run)
    say_resuming(run)
    for stage in run.each_stage():
        done = run.world.on_main(run.folder.rounds_done)
        if done < stage.recipe.rounds and not _has_ended(run):
            _train_stage(stage, done + 1)
    _finish(run)


def _train_stage(run: Run, first: int) -> None:
    """From the round `first` on. A stage has a trainer, an optimiser and a schedule of its own."""
    if len(run.stages) > 1:
        summary.say_stage(run.rounds, run.written.method)
    times = _Times(run)
    with times.of("start_up"):
        trainer, at = resumed_trainer(run, first)
    with closing(trainer), stopping.saving_on_signals(), _pausing_on_failure(run):
        if at.total_steps == 0:
            score_round(run, 0)
            _Times(run).log(0)
        for round in range(first, run.rounds.stop):
            if at.round != round:
                at = Position(round=round, total_steps=at.total_steps)
            advance_teacher(run, round)
            batches = Batches(run, round)
            if batches:
                at = _train_round(run, trainer, batches, at, times)
            else:
                _mark_no_question(run, trainer, round)
            if _has_ended(run):
                return


def _train_round(
    run: Run, trainer: Trainer, batches: Batches, at: Position, times: "_Times"
) -> Position:
    """Synthesise, train, sync, evaluate. Most methods make a round's samples in one batch."""
    engines, metrics, round = run.engines, run.metrics, at.round
    while at.batch < len(batches):
        samples = batches.write(at.batch)
        engines.sleep()
        with times.of("training"):
            at = train_on(trainer, samples, at, len(batches), run.folder, metrics, run.first_round)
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
        batches = Batches(run, 1)
        if batches:
            log.info("The trajectories are in %s.", batches.write(0))


def _has_ended(run: Run) -> bool:
    return run.world.on_main(lambda: ending(run)) is not None


def _mark_no_question(run: Run, trainer: Trainer, round: int) -> None:
    if round == 1:  # the run ends with its untrained student
        run.engines.sleep()
        save_student(run, trainer, 0)
    mark = run.folder.no_question_mark(round)
    run.world.on_main(lambda: write_text(mark, "synthesis.pass_rate left no question.\n"))


def _finish(run: Run) -> None:
    end = run.world.on_main(lambda: ending(run))
    assert end is not None
    restore_student(run, end.final)
    run.world.on_main(lambda: _publish_final(run, end))
    if end.why:
        log.info("The run ends here, since %s.", end.why)
    validation = run.whole.eval.validation
    summary.say_best(
        run.metrics.rows, run.folder, end.final, validation and benchmark_name(validation)
    )
    final, report = run.folder.path / "final", run.folder.path / "report.html"
    log.info("Done. The student is in %s, and the report in %s.", final, report)


def _publish_final(run: Run, end: Ending) -> None:
    student = run.folder.kept_student(end.final)
    assert student is not None
    loader = auto_class(read_config(str(student), run.recipe.trust_remote_code)).__name__
    stages = [Stage(stage.first_round, stage.written) for stage in run.each_stage()]
    card = model_card(run.whole, run.metrics.rows, loader, end.final, stages)
    write_final(run.folder, end.final, card)
    final_round = None if end.final == end.last else end.final
    _update_report(run)  # which now says that the run has finished
    run.folder.update_info(finished_rounds=end.last, final_round=final_round, ended=end.why)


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
