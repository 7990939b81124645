"""`Fleet`, and the functions that took one. It is a run's `Setup` with engines of its own."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from motab_train.base.world import World
from motab_train.config.settings import Recipe
from motab_train.diagnostics import calibration
from motab_train.engines.backend import Backend
from motab_train.evaluation.benchmarks import Benchmark
from motab_train.evaluation.grading import Grader
from motab_train.methods import Method, find_method
from motab_train.reporting.metrics import Metrics
from motab_train.run import _boundary, _evaluation, _verbs
from motab_train.run._batches import Batches
from motab_train.run._boundary import HIGH_RATE, LOW_RATE, first_look, look, sample
from motab_train.run._engines import Engines
from motab_train.run._evaluation import average
from motab_train.run._rehearsal import rehearse
from motab_train.run._setup import Setup
from motab_train.run._synthesis import write_trajectories
from motab_train.run._times import Times
from motab_train.run.final import report
from motab_train.store.run_dir import Position
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis.dispatch import Job, Pilot
from motab_train.synthesis.turns import Turns
from motab_train.synthesis.writer import Assignment

if TYPE_CHECKING:
    from motab_train.run._rounds import Run
    from motab_train.training.trainer import Trainer

__all__ = ["HIGH_RATE", "LOW_RATE", "average", "first_look", "look", "report", "sample"]


class Fleet:
    def __init__(self, setup: Setup, world: World) -> None:
        self.setup, self._engines = setup, Engines(world)
        self.grader = Grader(setup.recipe.eval.grading_seconds, setup.recipe.grader)
        self.swaps = setup.uses_teacher and setup.plan.job.swaps
        self.chat, self.probe = setup.chat("student"), setup._probe()
        self.teacher_chat = setup.chat("teacher") if setup.uses_teacher else None
        self.bridge = setup._bridge() if setup.uses_teacher else None
        if setup.uses_teacher:
            self._engines.choose_teacher(setup, 1)

    def __getattr__(self, name: str) -> Any:
        """`world`, `loop`, `student`, `teacher` and `last_reading`."""
        return getattr(object.__getattribute__(self, "_engines"), name)

    @property
    def asleep(self) -> bool:
        return "student" in self._engines.asleep

    def start(self, round: int = 1) -> None:
        self._engines.start(*self.setup._first_teacher(round))

    def close(self) -> None:
        self.grader.close()
        self._engines.close()

    def sleep(self) -> None:
        self._engines.sleep()

    def sync(self, trainer: "Trainer") -> dict[str, float]:
        return self._engines.sync(trainer)

    def turns(self, round: int | None) -> tuple[Turns, Backend, Backend | None]:
        return self._engines.turns(self.setup, round)

    def write(
        self,
        path: Path,
        assignments: Sequence[Assignment],
        method: Method,
        recipe: Recipe,
        round: int,
        purpose: str = "synthesis",
        pilot: Pilot | None = None,
    ) -> None:
        parts = self._engines, replace(self.setup, recipe=recipe), self.grader
        write_trajectories(*parts, path, assignments, method, round, purpose, pilot)

    def run(
        self,
        path: Path,
        ids: Sequence[str],
        job: Job,
        description: str,
        teacher_share: int | None = None,
        pilot: Pilot | None = None,
        turns: Turns | None = None,
    ) -> None:
        """Jobs that call the engines without `turns` are admitted by their longest length."""
        recipe, most = self.setup.recipe, self.setup.recipe.synthesis.max_in_flight
        if turns is None:
            turns, capacities = self.turns(None)[0], (self.student.capacity, teacher_share)
            room = min(filter(None, capacities), default=sys.maxsize) // recipe.max_length
            most = max(1, min(most, room))
        self._engines.run(turns, path, ids, job, most, description, pilot)

    @property
    def _parts(self) -> tuple[Engines, Setup, Grader]:
        return self._engines, self.setup, self.grader

    def _run(self, metrics: Metrics) -> "Run":
        from motab_train.run._rounds import Run

        return Run(
            self.setup, self._engines, self.grader, metrics, find_method(self.setup.recipe.method)
        )


class RoundSynthesis(Batches):
    def __init__(self, fleet: Fleet, metrics: Metrics, round: int) -> None:
        super().__init__(*fleet._parts, metrics, round, find_method(fleet.setup.recipe.method))
        self.fleet = fleet


def train(fleet: Fleet, metrics: Metrics) -> None:
    fleet._run(metrics).train()


def train_round(fleet: Fleet, trainer: "Trainer", metrics: Metrics, at: Position) -> Position:
    return fleet._run(metrics).train_round(trainer, at, Times())


def start(fleet: Fleet, round: int, at: Position) -> "Trainer":
    from motab_train.run._start import resumed_trainer

    return resumed_trainer(fleet._engines, fleet.setup, round, at)[0]


def assess(fleet: Fleet, metrics: Metrics, round: int) -> None:
    _evaluation.assess(*fleet._parts, metrics, round)


def synthesize(fleet: Fleet, metrics: Metrics) -> None:
    fleet._run(metrics).synthesize()


def evaluate(fleet: Fleet, benchmark: Benchmark, folder: Path, when: str) -> dict[str, float]:
    return _evaluation.evaluate(*fleet._parts, benchmark, folder, when)


def survey(fleet: Fleet, path: Path, round: int) -> list[calibration.Trace]:
    _boundary.survey(*fleet._parts, find_method(fleet.setup.recipe.method), path, round)
    return fleet._engines.world.on_main(lambda: calibration.traces(read_trajectories(path)))


def calibrated(fleet: Fleet, round: int) -> Recipe:
    return _boundary.calibrated(*fleet._parts, find_method(fleet.setup.recipe.method), round)


def calibrate(fleet: Fleet) -> None:
    _verbs.calibrate(*fleet._parts)


def analyze(fleet: Fleet) -> None:
    _verbs.analyze(*fleet._parts)


def evaluate_student(fleet: Fleet) -> None:
    _verbs.evaluate_student(*fleet._parts)


def rehearse_synthesis(fleet: Fleet, round: int) -> None:
    rehearse(fleet._engines, fleet.setup, round)


def prepare_teacher(fleet: Fleet, round: int, untrained: "Trainer | None" = None) -> None:
    from motab_train.run.averaging import _prepare_teacher

    _prepare_teacher(fleet.setup, fleet._engines.world, round, untrained)
