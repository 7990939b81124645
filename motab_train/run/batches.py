"""A round's samples: in one batch or several, and each batch a teacher at a time."""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from pathlib import Path

from msgspec.structs import replace

from motab_train.methods.keys import follows_errors, makes_attempts
from motab_train.reporting import summary
from motab_train.run.attempts import attempt_metrics, attempted, within_pass_rate
from motab_train.run.boundary import calibrated, early_check
from motab_train.run.reused_round import ReusedRound
from motab_train.run.run import Run
from motab_train.run.setup import Numbered
from motab_train.run.synthesis import write_trajectories
from motab_train.store import migrations
from motab_train.store.metrics import Row
from motab_train.store.record import reads_alike
from motab_train.store.trajectory import Trajectory, read_trajectories
from motab_train.synthesis.dispatch import seconds_spent
from motab_train.synthesis.statistics import summarize
from motab_train.synthesis.writer import Assignment, assignments
from motab_train.synthesis.wrong_samples import drop_if_mostly_wrong
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)


class Batches:
    """The student trains on each batch before the next is written.

    Making this writes the round's attempts, if it has any. They may leave it no batch.
    """

    def __init__(self, run: Run, round: int) -> None:
        self.run = run
        self.round = round
        self._whole = run.folder.trajectories(round)
        self._was_written = run.world.on_main(self._whole.exists)
        self._calibrated: dict[str | None, Run] = {}  # each teacher's part, with its boundary
        self._unused_tokens = 0  # of the attempts at questions that are not taught
        self._reused = ReusedRound(run, round) if run.recipe.synthesis.reuse else None
        self._jobs = _batched(run, round, self._reused.jobs if self._reused else self._own_jobs())

    def __len__(self) -> int:
        return len(self._jobs)

    def write(self, batch: int) -> Path:
        """Returns the file of that batch's trajectories, which it makes unless it exists."""
        run, world = self.run, self.run.world
        path = self._path(batch)
        if self._reused and not self._reused.lacks_targets:
            self._reused.copy(path, self._jobs[batch])
        else:
            is_written = world.on_main(path.exists)
            parts = self._by_teacher(self._jobs[batch])
            # The teacher that is loaded goes first.
            for entry in sorted(parts, key=lambda entry: not self._is_loaded(entry)):
                own_path = path if is_written else self._part_path(path, entry)
                self._write_part(entry, own_path, parts[entry])
            if run.recipe.teachers:
                world.on_main(lambda: self._interleave(batch, parts))
        if path == self._whole:
            world.on_main(self._report)
        return path

    def _own_jobs(self) -> list[Assignment]:
        run, round = self.run, self.round
        jobs = assignments(_questions_of(run, round), run.recipe.synthesis.samples_per_question)
        if not makes_attempts(run.method, run.recipe):
            return jobs
        jobs = attempted(run, run.folder.attempts(round), jobs, round)
        kept = within_pass_rate(jobs, run.recipe.synthesis.pass_rate)
        row = attempt_metrics(jobs, kept)
        used = sum(job.attempt.generated for job in kept if job.attempt)
        self._unused_tokens = int(row["synthesis/attempt_tokens"]) - used
        summary.say_attempts(round, row, run.recipe)
        run.metrics.log(round, row)
        return kept

    def _write_part(self, entry: str | None, path: Path, jobs: Sequence[Assignment]) -> None:
        taught = self.run.taught_by(entry)
        if self._reused:
            self._reused.score(taught, path, jobs)
            return
        if entry not in self._calibrated:
            of_round = self._by_teacher(chain.from_iterable(self._jobs))[entry]
            self._calibrated[entry] = calibrated(taught, self.round, of_round)
        taught = self._calibrated[entry]
        pilot = early_check(taught, self.round, len(jobs))
        recipe, method = self.run.recipe, self.run.method
        is_undecided = recipe.motab.drop_wrong is None and follows_errors(method, recipe)
        amend = drop_if_mostly_wrong if is_undecided else None
        write_trajectories(taught, path, jobs, method, self.round, pilot=pilot, amend=amend)

    def join(self) -> None:
        """Joins several batches into the round's one file."""

        def join_and_report() -> None:
            paths = [self._path(batch) for batch in range(len(self))]
            _replace(paths, self._whole, chain.from_iterable(map(_lines, paths)))
            self._report()

        if len(self) > 1:
            self.run.world.on_main(join_and_report)

    def seconds(self) -> float:
        attempts = seconds_spent(self.run.folder.attempts(self.round))
        return attempts + sum(map(self._seconds_of, self.run.entries))

    def _seconds_of(self, entry: str | None) -> float:
        paths = map(self._path, range(len(self)))
        return sum(seconds_spent(self._part_path(path, entry)) for path in paths)

    def _path(self, batch: int) -> Path:
        return self._whole if len(self) == 1 else self._whole.with_name(f"batch_{batch:05d}.jsonl")

    def _part_path(self, path: Path, entry: str | None) -> Path:
        if not self.run.recipe.teachers:
            return path
        return path.with_name(f"{path.stem}-{entry or 'default'}.jsonl")

    def _by_teacher(self, jobs: Iterable[Assignment]) -> dict[str | None, list[Assignment]]:
        parts: dict[str | None, list[Assignment]] = {}
        for job in jobs:
            parts.setdefault(self.run.routes.get(job.position), []).append(job)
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
            for job in self._jobs[batch]:
                yield next(lines[self.run.routes.get(job.position)])

        _replace(list(files.values()), path, in_order())

    def _report(self) -> None:
        recipe, metrics = self.run.recipe, self.run.metrics
        row, filtered = summarize(self._as_billed(), recipe, self.seconds())
        if self._unused_tokens:
            written = row.get("synthesis/student_generated_tokens", 0)
            row["synthesis/student_generated_tokens"] = written + self._unused_tokens
        if recipe.teachers:
            for entry in self.run.entries:
                row |= self._teacher_metrics(entry)
        else:
            row |= self._boundary(None)
        summary.say_synthesis(self.round, row, filtered, recipe, self._was_written)
        unread = row.get("synthesis/teacher_unread_tokens")
        if unread:
            log.warning("%d tokens are beyond the teacher's reach, and keep cross-entropy.", unread)
        if self.round == 1:
            revision = recipe.motab.revision_text if recipe.motab.stitch else ""
            summary.say_example(read_trajectories(self._whole), revision)
        is_new = metrics.log(self.round, row)
        summary.say_why_corrected(self.round, metrics.rows)
        if is_new and metrics.tracker:
            metrics.tracker.log_round(self.round, self._whole)

    def _as_billed(self) -> Iterator[Trajectory]:
        """A copied sample lists what it cost the other run."""
        is_copied = self._reused and not self._reused.lacks_targets
        for trajectory in read_trajectories(self._whole):
            yield replace(trajectory, tokens={}) if is_copied else trajectory

    def _teacher_metrics(self, entry: str | None) -> Row:
        own = (t for t in self._as_billed() if t.teacher == entry)
        row, _ = summarize(own, self.run.recipe, self._seconds_of(entry))
        row |= self._boundary(entry)
        prefix = f"synthesis/teachers/{entry or 'default'}/"
        return {name.replace("synthesis/", prefix): value for name, value in row.items()}

    def _boundary(self, entry: str | None) -> Row:
        if not (self.run.method.monitors and entry in self._calibrated):
            return {}
        settings = self._calibrated[entry].recipe.motab
        return {"synthesis/gamma0": settings.gamma0_so_far, "synthesis/alpha": settings.alpha}


def _questions_of(run: Run, round: int) -> Numbered:
    """With `questions_per_round`, a stage goes on from the earlier ones that had its questions."""
    questions = run.questions
    count = run.recipe.synthesis.questions_per_round
    if not count or count >= len(questions):
        return questions
    first = (round - run.first_round) * count
    for stage in run.stages:
        if stage.first_round < run.first_round and reads_alike(stage.written, run.written):
            taken = stage.recipe.synthesis.questions_per_round or len(questions)
            first += len(stage.rounds) * min(taken, len(questions))
    return [questions[(first + n) % len(questions)] for n in range(count)]


def _batched(run: Run, round: int, jobs: Sequence[Assignment]) -> list[list[Assignment]]:
    questions = [list(own) for _, own in groupby(jobs, key=lambda job: job.position)]
    size = run.method.batch_questions(run.recipe) or max(1, len(questions))
    if size >= len(questions):
        return [list(jobs)] if jobs else []
    # A file sorted by topic must not give one topic a step. Reused samples keep their order.
    if not run.recipe.synthesis.reuse:
        random.Random(f"{run.recipe.seed}/batches/{round}").shuffle(questions)
    return [
        list(chain.from_iterable(part[start : start + size]))
        for part in _by_teacher_in_turn(run, round, questions)
        for start in range(0, len(part), size)
    ]


def _by_teacher_in_turn(
    run: Run, round: int, questions: list[list[Assignment]]
) -> list[list[list[Assignment]]]:
    """So that a round loads each teacher once. The next round begins with the last of them."""
    if migrations.mixes_teachers(run.record):
        return [questions]
    entries = list(dict.fromkeys(run.routes.get(jobs[0].position) for jobs in questions))
    entries.sort(key=lambda entry: entry or "", reverse=round % 2 == 0)
    return [
        [jobs for jobs in questions if run.routes.get(jobs[0].position) == entry]
        for entry in entries
    ]


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        yield from lines


def _replace(parts: Sequence[Path], whole: Path, lines: Iterable[bytes]) -> None:
    if not whole.exists():
        with atomic(whole) as partial, partial.open("wb") as file:
            file.writelines(lines)
    for part in parts:
        part.unlink(missing_ok=True)
