"""A round's trajectories, in one batch or in several with training between them."""

import random
import shutil
from collections.abc import Iterator
from pathlib import Path

from motab_train.base.files import atomic
from motab_train.config.settings import Recipe
from motab_train.methods import find_method
from motab_train.reporting import summary
from motab_train.reporting.metrics import Metrics
from motab_train.run.boundary import calibrated, first_look, look
from motab_train.run.fleet import Fleet
from motab_train.store.trajectory import Trajectory, parse_trajectory, read_trajectories
from motab_train.synthesis.dispatch import Pilot, seconds_spent
from motab_train.synthesis.statistics import summarize
from motab_train.synthesis.writer import assignments


class RoundSynthesis:
    def __init__(self, fleet: Fleet, metrics: Metrics, round: int) -> None:
        self.fleet, self.metrics, self.round = fleet, metrics, round
        setup = fleet.setup
        self.method = find_method(setup.recipe.method)
        questions = list(setup.questions)
        if (count := setup.recipe.synthesis.questions_per_round) and count < len(questions):
            first = (round - 1) * count
            questions = [questions[(first + n) % len(questions)] for n in range(count)]
        size = self.method.batch_questions(setup.recipe) or len(questions)
        if size < len(questions):  # a file sorted by topic must not give one topic a step
            random.Random(f"{setup.recipe.seed}/batches/{round}").shuffle(questions)
        self.batches = [questions[i : i + size] for i in range(0, len(questions), size)]
        self.whole = setup.run.trajectories(round)

    def path(self, batch: int) -> Path:
        return (
            self.whole
            if len(self.batches) == 1
            else self.whole.with_name(f"batch_{batch:05d}.jsonl")
        )

    def write(self, batch: int) -> Path:
        recipe, path = calibrated(self.fleet, self.round), self.path(batch)
        jobs = assignments(self.batches[batch], recipe.synthesis.samples_per_question)

        def look_at(lines: list[bytes]) -> None:
            first = [parse_trajectory(line, str(path.parent)) for line in lines]
            look(self.fleet.setup.run, recipe, self.round, first)

        pilot = Pilot(first_look(recipe, len(jobs)), look_at)
        self.fleet.write(path, jobs, self.method, recipe, self.round, pilot=pilot)
        if path == self.whole:
            self.fleet.world.on_main(lambda: self._report(recipe))
        return path

    def finish(self) -> None:
        """Joins several batches into the round's one file."""
        if len(self.batches) > 1:
            self.fleet.world.on_main(self._join)

    def _join(self) -> None:
        paths = [self.path(batch) for batch in range(len(self.batches))]
        if not self.whole.exists():
            with atomic(self.whole) as partial, partial.open("wb") as whole:
                for path in paths:
                    with path.open("rb") as part:
                        shutil.copyfileobj(part, whole)
        for path in paths:
            path.unlink(missing_ok=True)
        self._report(self.fleet.setup.recipe)

    def _trajectories(self) -> Iterator[Trajectory]:
        return read_trajectories(self.whole)

    def _report(self, recipe: Recipe) -> None:
        seconds = sum(seconds_spent(self.path(batch)) for batch in range(len(self.batches)))
        row, filtered = summarize(self._trajectories(), recipe, seconds)
        if recipe.method == "motab":
            row["synthesis/gamma0"] = recipe.motab.gamma0
            row["synthesis/alpha"] = recipe.motab.alpha
        summary.say_synthesis(self.round, row, filtered, recipe)
        if self.round == 1:
            revision = recipe.motab.revision_text if recipe.motab.stitch else ""
            summary.say_example(self._trajectories(), revision)
        if self.metrics.log(self.round, row) and self.metrics.tracker:
            self.metrics.tracker.log_round(self.round, self.whole)
