"""A round that begins with attempts: writing them, and choosing the questions by them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from statistics import fmean

from motab_train.errors import UserError
from motab_train.run.run import Run
from motab_train.run.synthesis import write_attempts
from motab_train.store.metrics import Row
from motab_train.synthesis.attempts import index_attempts
from motab_train.synthesis.writer import Assignment

_ROUNDING = 1e-9


def attempted(run: Run, path: Path, jobs: Sequence[Assignment], round: int) -> list[Assignment]:
    """Each job with its attempt, which `path` keeps, and with a right one of its question's."""
    write_attempts(run, path, jobs, round)
    return run.world.each(lambda: with_attempts(jobs, path))


def with_attempts(jobs: Sequence[Assignment], path: Path) -> list[Assignment]:
    stored = index_attempts(path)
    if any(job.id not in stored for job in jobs):
        raise UserError(f"{path} lacks some of the round's attempts. Restore it.")
    result = []
    for siblings in _by_question(jobs):
        own = [stored[job.id] for job in siblings]
        for index, job in enumerate(siblings):
            others = own[index + 1 :] + own[:index]  # the next first, so that the hints vary
            right = next((attempt for attempt in others if attempt.correct), None)
            result.append(replace(job, attempt=own[index], right_attempt=right))
    return result


def within_pass_rate(jobs: Sequence[Assignment], ends: Sequence[float] | None) -> list[Assignment]:
    low, high = ends or (0, 1)
    kept = []
    for siblings in _by_question(jobs):
        share = fmean(bool(job.attempt and job.attempt.correct) for job in siblings)
        if low - _ROUNDING <= share <= high + _ROUNDING:
            kept += siblings
    return kept


def attempt_metrics(jobs: Sequence[Assignment], kept: Sequence[Assignment]) -> Row:
    attempts = [job.attempt for job in jobs if job.attempt]
    verdicts = [attempt.correct for attempt in attempts if attempt.correct is not None]
    row: Row = {
        "synthesis/attempts": len(attempts),
        "synthesis/attempt_tokens": sum(attempt.generated for attempt in attempts),
        "synthesis/kept_questions": len(_by_question(kept)),
    }
    return row | ({"synthesis/attempt_accuracy": fmean(verdicts)} if verdicts else {})


def _by_question(jobs: Sequence[Assignment]) -> list[list[Assignment]]:
    return [list(own) for _, own in groupby(jobs, key=lambda job: job.position)]
