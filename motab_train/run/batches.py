"""A round's samples: in one batch or several, and each batch a teacher at a time."""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from motab_train.data import Question
from motab_train.reporting import summary
from motab_train.run.boundary import calibrated, early_check
from motab_train.run.run import Run
from motab_train.run.setup import Numbered
from motab_train.run.synthesis import write_trajectories
from motab_train.store.metrics import Row
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis.dispatch import seconds_spent
from motab_train.synthesis.statistics import summarize
from motab_train.synthesis.writer import assignments
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)


class Batches:
    """The student trains on each batch before the next is written."""

    def __init__(self, run: Run, round: int) -> None:
        self.run = run
        self.round = round
        self._questions = _batched_questions(run, round)
        self._whole = run.folder.trajectories(round)
        self._calibrated: dict[str | None, Run] = {}  # each teacher's part, with its boundary

    def __len__(self) -> int:
        return len(self._questions)

    def write(self, batch: int) -> Path:
        """Returns the file of that batch's trajectories, which it makes unless it exists."""
        run, world = self.run, self.run.world
        path = self._path(batch)
        is_written = world.on_main(path.exists)
        parts = self._by_teacher(batch)
        # The teacher that is loaded goes first.
        for entry in sorted(parts, key=lambda entry: not self._is_loaded(entry)):
            if entry not in self._calibrated:
                self._calibrated[entry] = calibrated(run.taught_by(entry), self.round)
            taught = self._calibrated[entry]
            jobs = assignments(parts[entry], run.recipe.synthesis.samples_per_question)
            own_path = path if is_written else self._part_path(path, entry)
            pilot = early_check(taught, self.round, len(jobs))
            write_trajectories(taught, own_path, jobs, run.method, self.round, pilot=pilot)
        if run.recipe.teachers:
            world.on_main(lambda: self._interleave(batch, parts))
        if path == self._whole:
            world.on_main(self._report)
        return path

    def join(self) -> None:
        """Joins several batches into the round's one file."""

        def join_and_report() -> None:
            paths = [self._path(batch) for batch in range(len(self))]
            _replace(paths, self._whole, chain.from_iterable(map(_lines, paths)))
            self._report()

        if len(self) > 1:
            self.run.world.on_main(join_and_report)

    def seconds(self) -> float:
        return sum(map(self._seconds_of, self.run.entries))

    def _seconds_of(self, entry: str | None) -> float:
        paths = map(self._path, range(len(self)))
        return sum(seconds_spent(self._part_path(path, entry)) for path in paths)

    def _path(self, batch: int) -> Path:
        return self._whole if len(self) == 1 else self._whole.with_name(f"batch_{batch:05d}.jsonl")

    def _part_path(self, path: Path, entry: str | None) -> Path:
        if not self.run.recipe.teachers:
            return path
        return path.with_name(f"{path.stem}-{entry or 'default'}.jsonl")

    def _by_teacher(self, batch: int) -> dict[str | None, list[tuple[int, Question]]]:
        parts: dict[str | None, list[tuple[int, Question]]] = {}
        for number, question in self._questions[batch]:
            parts.setdefault(self.run.routes.get(number), []).append((number, question))
        return parts

    def _is_loaded(self, entry: str | None) -> bool:
        run = self.run
        return run.uses_teacher and run.engines.has_teacher(run.taught_by(entry), self.round)

    def _interleave(self, batch: int, entries: Iterable[str | None]) -> None:
        """Puts the teachers' parts into the order of the questions."""
        path = self._path(batch)
        files = {entry: self._part_path(path, entry) for entry in entries}
        lines = {entry: _lines(file) for entry, file in files.items()}

        def in_order() -> Iterator[bytes]:
            for number, _ in self._questions[batch]:
                for _ in range(self.run.recipe.synthesis.samples_per_question):
                    yield next(lines[self.run.routes.get(number)])

        _replace(list(files.values()), path, in_order())

    def _report(self) -> None:
        recipe, metrics = self.run.recipe, self.run.metrics
        row, filtered = summarize(read_trajectories(self._whole), recipe, self.seconds())
        if recipe.teachers:
            for entry in self.run.entries:
                row |= self._teacher_metrics(entry)
        else:
            row |= self._boundary(None)
        summary.say_synthesis(self.round, row, filtered, recipe)
        unread = row.get("synthesis/teacher_unread_tokens")
        if unread:
            log.warning("%d tokens are beyond the teacher's reach, and keep cross-entropy.", unread)
        if self.round == 1:
            revision = recipe.motab.revision_text if recipe.motab.stitch else ""
            summary.say_example(read_trajectories(self._whole), revision)
        is_new = metrics.log(self.round, row)
        if is_new and metrics.tracker:
            metrics.tracker.log_round(self.round, self._whole)

    def _teacher_metrics(self, entry: str | None) -> Row:
        own = (t for t in read_trajectories(self._whole) if t.teacher == entry)
        row, _ = summarize(own, self.run.recipe, self._seconds_of(entry))
        row |= self._boundary(entry)
        prefix = f"synthesis/teachers/{entry or 'default'}/"
        return {name.replace("synthesis/", prefix): value for name, value in row.items()}

    def _boundary(self, entry: str | None) -> Row:
        if not (self.run.method.monitors and entry in self._calibrated):
            return {}
        settings = self._calibrated[entry].recipe.motab
        return {"synthesis/gamma0": settings.gamma0_so_far, "synthesis/alpha": settings.alpha}


def _batched_questions(run: Run, round: int) -> list[Numbered]:
    questions = list(run.questions)
    count = run.recipe.synthesis.questions_per_round
    if count and count < len(questions):
        first = (round - 1) * count
        questions = [questions[(first + n) % len(questions)] for n in range(count)]
    size = run.method.batch_questions(run.recipe) or len(questions)
    if size < len(questions):  # a file sorted by topic must not give one topic a step
        random.Random(f"{run.recipe.seed}/batches/{round}").shuffle(questions)
    return [questions[start : start + size] for start in range(0, len(questions), size)]


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        yield from lines


def _replace(parts: Sequence[Path], whole: Path, lines: Iterable[bytes]) -> None:
    if not whole.exists():
        with atomic(whole) as partial, partial.open("wb") as file:
            file.writelines(lines)
    for part in parts:
        part.unlink(missing_ok=True)
