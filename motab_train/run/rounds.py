"""The whole run. Every phase skips what an earlier attempt finished, which is how it resumes."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from motab_train.distributed import stopping
from motab_train.errors import Diverged, NothingToTrain
from motab_train.grading.grader import Grader
from motab_train.methods import Method
from motab_train.reporting import summary
from motab_train.reporting.metrics import Metrics
from motab_train.run.averaging import prepare_teacher
from motab_train.run.batches import Batches
from motab_train.run.engines import Engines
from motab_train.run.evaluation import assess
from motab_train.run.final import publish_final, report
from motab_train.run.setup import Setup
from motab_train.run.sources import with_validation
from motab_train.run.start import restore_last_student, resumed_trainer, score_again
from motab_train.store.run_dir import Pause, Position, RunDir
from motab_train.training.epochs import train_on
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


class Times:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.add(phase, time.monotonic() - started)

    def add(self, phase: str, seconds: float) -> None:
        self._seconds[phase] += seconds

    def log(self, metrics: Metrics, run: RunDir, round: int) -> None:
        """What an earlier attempt or another run computed counts with the time that it took."""
        rows = [row for row in metrics.rows if row.get("round") == round]
        if any(name.startswith("time/") for row in rows for name in row):
            return

        def total(name: str) -> float:
            return sum(row.get(name, 0) for row in rows)

        seconds = self._seconds | {
            "calibration": _clocks(run.round(round) / "calibration"),
            "training": max(self._seconds["training"], total("train/seconds")),
            "sync": total("sync/seconds"),
            "evaluation": _clocks(run.round(round) / "eval"),
        }
        if row := {f"time/{phase}": spent for phase, spent in seconds.items() if spent}:
            metrics.log(round, row)


def _clocks(folder: Path) -> float:
    return sum(float(clock.read_text()) for clock in folder.glob(".*.seconds"))


@dataclass(frozen=True)
class Run:
    """One experiment, on engines that it borrows."""

    setup: Setup
    engines: Engines
    grader: Grader
    metrics: Metrics
    method: Method  # loaded once, so that editing its file does not reach a run that is under way

    def train(self) -> None:
        setup, run, world = self.setup, self.setup.run, self.engines.world
        done, at = world.on_main(lambda: (run.rounds_done(), run.position()))
        score_again(self.engines, setup, self.grader, self.metrics)
        if setup.finished:
            restore_last_student(self.engines, setup)
        else:
            times = Times()
            with times.of("start_up"):
                trainer, at = resumed_trainer(self.engines, setup, done + 1, at)
            with closing(trainer), stopping.saving_on_signals(), self._pausing():
                if at.total_steps == 0:
                    self.assess(0, Times())
                for round in range(done + 1, setup.recipe.rounds + 1):
                    at = (
                        at
                        if at.round == round
                        else Position(round=round, total_steps=at.total_steps)
                    )
                    at, times = self.train_round(trainer, at, times), Times()
        world.on_main(lambda: publish_final(setup, self.metrics.rows))
        validation = with_validation(setup.recipe)[1]
        metric = validation and f"eval/{validation}/pass@1"
        summary.say_best(self.metrics.rows, run, setup.recipe.rounds, metric)
        final, page = run.path / "final", run.path / "report.html"
        log.info("Done. The student is in %s, and the report in %s.", final, page)

    def train_round(self, trainer: Trainer, at: Position, times: Times) -> Position:
        setup, engines, metrics, round = self.setup, self.engines, self.metrics, at.round
        run, world = setup.run, engines.world
        prepare_teacher(setup, world, round)
        samples = Batches(engines, setup, self.grader, metrics, round, self.method)
        while at.batch < len(samples.batches):
            path = samples.write(at.batch)
            engines.sleep()
            with times.of("training"):
                at = train_on(trainer, path, at, len(samples.batches), run, metrics)
            if at.batch < len(samples.batches):
                metrics.log(round, {"batch": at.batch, **engines.sync(trainer)})
        samples.finish()
        summary.say_training(round, metrics.rows)
        engines.sleep()
        with times.of("export"):
            export_student(trainer, setup.chat("student"), run.student(round))
        metrics.log(round, {"batch": at.batch, **engines.sync(trainer)})
        times.add("synthesis", samples.seconds())
        self.assess(round, times)
        summary.say_setbacks(round, metrics.rows)
        world.on_main(lambda: report(run))
        world.on_main(lambda: run.mark_done(at))
        return at

    def assess(self, round: int, times: Times) -> None:
        assess(self.engines, self.setup, self.grader, self.metrics, round)
        times.log(self.metrics, self.setup.run, round)

    def synthesize(self) -> None:
        """As much of round 1 as needs no training."""
        samples = Batches(self.engines, self.setup, self.grader, self.metrics, 1, self.method)
        if self.engines.world.on_main(self.setup.run.has_trained):
            log.info("This run is past its first synthesis: see %s.", samples.whole.parent)
            return
        self.engines.start(*self.setup.first_teacher(1))
        with stopping.saving_on_signals():
            log.info("The trajectories are in %s.", samples.write(0))

    @contextmanager
    def _pausing(self) -> Iterator[None]:
        """The same command would fail again, so the next may change what mends it."""
        run = self.setup.run
        try:
            yield
        except (Diverged, NothingToTrain) as error:
            cause, way = _WAYS_ON[type(error)]
            message = f"{error} {way}"
            if self.engines.world.is_main:
                run._update(pause=Pause(run.position().total_steps, cause, message))
            raise type(error)(message) from None


_WAYS_ON: dict[type, tuple[Literal["diverged", "filtered"], str]] = {
    Diverged: ("diverged", "Run the command again with a lower rate, and it goes on from there."),
    NothingToTrain: (
        "filtered",
        "Run the command again with a key or a file changed, such as motab.drop_wrong, max_length "
        "or the grader, and it writes the round again.",
    ),
}
