"""A round's samples: in one batch or several, and each batch a teacher at a time."""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from motab_train.data import Question
from motab_train.grading.grader import Grader
from motab_train.methods import Method
from motab_train.reporting import summary
from motab_train.reporting.metrics import Metrics
from motab_train.run.boundary import calibrated, pilot, turn_ends
from motab_train.run.engines import Engines
from motab_train.run.setup import Setup
from motab_train.run.synthesis import write_trajectories
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis.dispatch import seconds_spent
from motab_train.synthesis.statistics import summarize
from motab_train.synthesis.writer import assignments
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)
Numbered = list[tuple[int, Question]]


def questions_of(setup: Setup, round: int, batch_size: int | None) -> list[Numbered]:
    """The round's batches."""
    questions = list(setup.questions)
    if (count := setup.recipe.synthesis.questions_per_round) and count < len(questions):
        first = (round - 1) * count
        questions = [questions[(first + n) % len(questions)] for n in range(count)]
    size = batch_size or len(questions)
    if size < len(questions):  # a file sorted by topic must not give one topic a step
        random.Random(f"{setup.recipe.seed}/batches/{round}").shuffle(questions)
    return [questions[i : i + size] for i in range(0, len(questions), size)]


class Batches:
    def __init__(
        self,
        engines: Engines,
        setup: Setup,
        grader: Grader,
        metrics: Metrics,
        round: int,
        method: Method,
    ) -> None:
        self.engines, self.setup, self.grader = engines, setup, grader
        self.metrics, self.round, self.method = metrics, round, method
        self.batches = questions_of(setup, round, self.method.batch_questions(setup.recipe))
        self.whole = setup.run.trajectories(round)
        self._taught: dict[str | None, Setup] = {}  # with each teacher's boundary for the round

    def path(self, batch: int) -> Path:
        alone = len(self.batches) == 1
        return self.whole if alone else self.whole.with_name(f"batch_{batch:05d}.jsonl")

    def write(self, batch: int) -> Path:
        path, world = self.path(batch), self.engines.world
        parts = self._parts(batch)
        is_written = world.on_main(path.exists)
        # The teacher that is loaded goes first.
        for entry in sorted(parts, key=lambda entry: not self._is_loaded(entry)):
            setup = self._calibrated(entry)
            jobs = assignments(parts[entry], setup.recipe.synthesis.samples_per_question)
            own = path if is_written else self._part(path, entry)
            first = pilot(setup, self.method, self.round, len(jobs))
            write_trajectories(
                self.engines, setup, self.grader, own, jobs, self.method, self.round, pilot=first
            )
        if self.setup.recipe.teachers:
            world.on_main(lambda: self._interleave(batch, parts))
        if path == self.whole:
            world.on_main(self._report)
        return path

    def finish(self) -> None:
        """Joins several batches into the round's one file."""

        def join() -> None:
            paths = [self.path(batch) for batch in range(len(self.batches))]
            _replace(paths, self.whole, chain.from_iterable(map(_lines, paths)))
            self._report()

        if len(self.batches) > 1:
            self.engines.world.on_main(join)

    def seconds(self, entries: Iterable[str | None] | None = None) -> float:
        entries = list(self.setup._entries if entries is None else entries)
        paths = map(self.path, range(len(self.batches)))
        return sum(seconds_spent(self._part(path, entry)) for path in paths for entry in entries)

    def _parts(self, batch: int) -> dict[str | None, Numbered]:
        parts: dict[str | None, Numbered] = {}
        for number, question in self.batches[batch]:
            parts.setdefault(self.setup.routes.get(number), []).append((number, question))
        return parts

    def _part(self, path: Path, entry: str | None) -> Path:
        several = bool(self.setup.recipe.teachers)
        return path.with_name(f"{path.stem}-{entry or 'default'}.jsonl") if several else path

    def _is_loaded(self, entry: str | None) -> bool:
        setup = self.setup.taught_by(entry)
        return setup.uses_teacher and self.engines.has_teacher(setup, self.round)

    def _calibrated(self, entry: str | None) -> Setup:
        if entry not in self._taught:
            setup = self.setup.taught_by(entry)
            recipe = calibrated(self.engines, setup, self.grader, self.method, self.round)
            setup = replace(setup, recipe=recipe)
            ends = self.engines.world.on_main(lambda: turn_ends(setup, self.method, self.round))
            self._taught[entry] = replace(setup, turn_ends=ends)
        return self._taught[entry]

    def _interleave(self, batch: int, parts: Iterable[str | None]) -> None:
        """Puts the teachers' parts into the order of the questions."""
        files = {entry: self._part(self.path(batch), entry) for entry in parts}
        lines = {entry: _lines(file) for entry, file in files.items()}
        each = range(self.setup.recipe.synthesis.samples_per_question)
        order = (self.setup.routes.get(number) for number, _ in self.batches[batch] for _ in each)
        _replace(list(files.values()), self.path(batch), (next(lines[entry]) for entry in order))

    def _report(self) -> None:
        recipe = self.setup.recipe
        row, filtered = summarize(read_trajectories(self.whole), recipe, self.seconds())
        for entry in self.setup._entries if recipe.teachers else ():
            own = (t for t in read_trajectories(self.whole) if t.teacher == entry)
            part = summarize(own, recipe, self.seconds([entry]))[0] | self._boundary(entry)
            prefix = f"synthesis/teachers/{entry or 'default'}/"
            row |= {name.replace("synthesis/", prefix): value for name, value in part.items()}
        row |= {} if recipe.teachers else self._boundary(None)
        summary.say_synthesis(self.round, row, filtered, recipe)
        if unread := row.get("synthesis/teacher_unread_tokens"):
            log.warning("%d tokens are beyond the teacher's reach, and keep cross-entropy.", unread)
        if self.round == 1:
            revision = recipe.motab.revision_text if recipe.motab.stitch else ""
            summary.say_example(read_trajectories(self.whole), revision)
        if self.metrics.log(self.round, row) and self.metrics.tracker:
            self.metrics.tracker.log_round(self.round, self.whole)

    def _boundary(self, entry: str | None) -> dict[str, float]:
        if not (self.method.monitors and entry in self._taught):
            return {}
        settings = self._taught[entry].recipe.motab
        return {"synthesis/gamma0": settings.gamma0, "synthesis/alpha": settings.alpha}


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        yield from lines


def _replace(parts: Sequence[Path], whole: Path, lines: Iterable[bytes]) -> None:
    if not whole.exists():
        with atomic(whole) as partial, partial.open("wb") as file:
            file.writelines(lines)
    for part in parts:
        part.unlink(missing_ok=True)
