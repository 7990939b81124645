"""What a comparison reads from a study's finished runs, and how their scores are paired."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np

from motab_train.errors import UserError
from motab_train.store.digests import digest
from motab_train.store.reader import RunResult, benchmark_name, by_round, read_answers
from motab_train.store.run_dir import RunDir
from motab_train.study import costs
from motab_train.study.intervals import Estimate, estimate


@dataclass(frozen=True)
class _Graded:
    """One round's answers to one benchmark."""

    shares: np.ndarray  # of right answers, for each question
    questions: str  # their digest


class FinishedRun:
    def __init__(self, path: Path) -> None:
        result = RunResult(path)
        self.path = path
        self.rows = result.round_metrics()
        settings = result.settings()
        record = RunDir(path).info()
        ended_early = record is not None and bool(record.ended)
        self.rounds = record.finished_rounds if record and ended_early else int(settings["rounds"])
        self._final = record.final_round if record and record.final_round else self.rounds
        self._benchmarks = [benchmark_name(entry) for entry in result.benchmarks()]
        self._validation = benchmark_name(settings.get("eval.validation", ""))
        self.edited_keys = costs.edited_keys(RunDir(path))
        self._files = result.answer_files()
        self._graded: dict[Path, _Graded] = {}

    def metric(self, name: str, round: int | None) -> float | None:
        """In `round`, or else in that of `final/`. No earlier value stands in for it."""
        return by_round(self.rows, name).get(self._final if round is None else round)

    def graded(self, benchmark: str, round: int | None = None) -> _Graded | None:
        """None if the answers have been deleted."""
        path = self._files.get(benchmark, {}).get(self._final if round is None else round)
        if path is None:
            return None
        if path not in self._graded:
            self._graded[path] = _read_graded(path)
        return self._graded[path]

    def cost(self, cost: costs.Cost, last_round: int) -> float | None:
        """None if it was measured under keys that have been edited since."""
        if cost in costs.outdated_costs(self.edited_keys):
            return None
        rows = [row for row in self.rows if row["round"] <= last_round]
        return costs.spent(rows, cost, [*self._benchmarks, self._validation])


Runs = Mapping[int, FinishedRun]  # an arm's, by seed


@dataclass(frozen=True)
class Measured:
    """An arm's scores on some benchmarks, or their differences from another arm's."""

    by_seed: dict[int, float]  # the mean over the benchmarks
    # For each benchmark, the value of each question. A seed whose answers are deleted is missing.
    by_question: dict[int, list[np.ndarray]] = field(repr=False)

    @property
    def mean(self) -> float | None:
        return fmean(self.by_seed.values()) if self.by_seed else None

    def estimate(self) -> Estimate | None:
        if not self.by_seed or self.by_question.keys() != self.by_seed.keys():
            return None
        by_benchmark = zip(*self.by_question.values(), strict=True)
        return estimate([np.stack(rows) for rows in by_benchmark])

    def minus(self, baseline: "Measured") -> "Measured":
        """Paired by seed and question."""
        by_seed = {
            seed: score - baseline.by_seed[seed]
            for seed, score in self.by_seed.items()
            if seed in baseline.by_seed
        }
        by_question = {}
        for seed, own in self.by_question.items():
            if seed in baseline.by_question:
                pairs = zip(own, baseline.by_question[seed], strict=True)
                by_question[seed] = [ours - theirs for ours, theirs in pairs]
        return Measured(by_seed, by_question)


def measure(runs: Runs, benchmarks: Sequence[str], round: int | None = None) -> Measured:
    by_seed = metric_by_seed(runs, benchmarks, "pass@1", round)
    by_question = {}
    for seed in by_seed:
        graded = [runs[seed].graded(benchmark, round) for benchmark in benchmarks]
        if all(graded):
            by_question[seed] = [answers.shares for answers in graded if answers]
    return Measured(by_seed, by_question)


def metric_by_seed(
    runs: Runs, benchmarks: Sequence[str], name: str, round: int | None = None
) -> dict[int, float]:
    """The mean over the benchmarks, for each run that has the metric for them all."""
    by_seed = {}
    for seed, run in runs.items():
        values = [run.metric(f"eval/{benchmark}/{name}", round) for benchmark in benchmarks]
        known = [value for value in values if value is not None]
        if known and known == values:
            by_seed[seed] = fmean(known)
    return by_seed


def check_same_questions(runs: Sequence[FinishedRun], benchmark: str, round: int | None) -> None:
    """The study's checks come before its runs, and a file can change while those are made."""
    first_with: dict[str, Path] = {}
    for run in runs:
        graded = run.graded(benchmark, round)
        if graded:
            first_with.setdefault(graded.questions, run.path)
    if len(first_with) > 1:
        one, other, *_ = first_with.values()
        raise UserError(
            f"{one} and {other} were scored on different questions of {benchmark}, so they cannot "
            "be compared. If its file changed while the study ran, run the command again. "
            "Otherwise choose another output_dir."
        )


def _read_graded(path: Path) -> _Graded:
    verdicts: dict[str, list[bool]] = defaultdict(list)
    questions = {}
    for answer in read_answers(path):
        item, _, _ = answer["id"].partition("-")  # ITEM-SAMPLE; a file's own ids may repeat
        verdicts[item].append(answer["correct"])
        questions[item] = answer["question"]
    shares = np.array([fmean(verdicts[item]) for item in sorted(verdicts)])
    return _Graded(shares, digest(questions))
