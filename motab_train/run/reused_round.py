"""A round whose samples are another run's. It copies them, or has the teacher score them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from motab_train.config.settings import ATTEMPT_FIELDS
from motab_train.data import Question
from motab_train.run.attempts import with_attempts
from motab_train.run.reuse import stored_file
from motab_train.run.run import Run
from motab_train.run.synthesis import score_stored
from motab_train.store.targets import StoredTargets, targets_folder
from motab_train.store.trajectory import Trajectory, parse_trajectory
from motab_train.synthesis.writer import Assignment
from motab_train.utils.files import atomic, hard_link


class ReusedRound:
    def __init__(self, run: Run, round: int) -> None:
        self._run = run
        self._round = round
        self._file = stored_file(run.folder, round)
        self._offsets: dict[str, int] = {}
        self._target_k = k = run.method.target_k(run.recipe)
        self.lacks_targets = run.world.on_main(
            lambda: bool(k) and not StoredTargets(self._file).are_whole(k)
        )
        self.jobs = run.world.each(self._index)

    def copy(self, path: Path, jobs: Sequence[Assignment]) -> None:
        def write() -> None:
            if self._target_k and not targets_folder(path).exists():
                hard_link(targets_folder(self._file), targets_folder(path))
            if not path.exists():
                with atomic(path) as partial, partial.open("wb") as file:
                    file.writelines(self._line(job.id) for job in jobs)

        self._run.world.on_main(write)

    def score(self, taught: Run, path: Path, jobs: Sequence[Assignment]) -> None:
        score_stored(taught, path, jobs, self._stored, self._round)

    def _index(self) -> list[Assignment]:
        """A question is this run's own where it has the same one, for the teacher's prompt."""
        own = dict(self._run.questions)
        jobs, offset = [], 0
        with self._file.open("rb") as lines:
            for line in lines:
                sample = parse_trajectory(line, str(self._file))
                self._offsets[sample.id] = offset
                offset += len(line)
                history = tuple(sample.history)
                stored = Question(sample.question_id, sample.question, sample.answer, None, history)
                job = Assignment(sample.id, stored)
                question = own.get(job.position)
                is_own = question is not None and question.question == sample.question
                jobs.append(replace(job, question=question) if question and is_own else job)
        shows_attempts = any(one.shows(*ATTEMPT_FIELDS) for one in self._run.recipe.all_teachers)
        if not (self.lacks_targets and shows_attempts):
            return jobs
        return with_attempts(jobs, self._file.with_name("attempts.jsonl"))

    def _line(self, id: str) -> bytes:
        with self._file.open("rb") as file:
            file.seek(self._offsets[id])
            return file.readline()

    def _stored(self, id: str) -> Trajectory:
        return parse_trajectory(self._line(id), str(self._file))
