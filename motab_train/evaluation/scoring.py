"""A loaded benchmark: its items, how a response is judged, and how verdicts are summarised."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from math import comb, sqrt
from statistics import NormalDist, fmean
from typing import ClassVar

from motab_train.data.cells import Row
from motab_train.data.question import History, Question
from motab_train.grading.answers import last_choice, reply_of
from motab_train.grading.comparison import Verdict
from motab_train.grading.grader import Grader

_REPORTED_K = (1, 4, 8)
_Z = NormalDist().inv_cdf(0.975)
_PAPER_COLUMNS = (
    *(f"eval/{name}/pass@{k}" for name in ("aime24", "aime25") for k in (8, 4, 1)),
    *(f"eval/math500/level_{level}/pass@1" for level in range(1, 6)),
)
_STATUS_COUNTS = {"timeouts": "timeout", "bad_golds": "bad_gold", "no_answers": "no_answer"}

Record = Row
"""One response with its verdict: a line of a file in a round's `eval` folder."""


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """The chance that k of the samples, drawn without replacement, include a correct one."""
    draws = comb(samples, k)
    return (draws - comb(samples - correct, k)) / draws


def pass_rates(outcomes: Collection[Sequence[bool]]) -> dict[str, float]:
    """Mean pass@k over questions, for each reported k that every question has the samples for."""
    fewest = min(map(len, outcomes), default=0)
    return {
        f"pass@{k}": fmean(pass_at_k(len(outcome), sum(outcome), k) for outcome in outcomes)
        for k in _REPORTED_K
        if k <= fewest
    }


def interval(rate: float, questions: int) -> tuple[float, float]:
    """Wilson's 95% interval, which keeps its width at 0% and 100%.

    Samples of one question are not independent, so only questions count. A score between 0 and 1
    varies at most as much as a coin with the same mean, so with several samples it errs wide.
    """
    weight = _Z**2 / questions
    centre = (rate + weight / 2) / (1 + weight)
    half = sqrt(weight * rate * (1 - rate) + weight**2 / 4) / (1 + weight)
    # Rounding must not leave a rate of 0 or 1 outside its own interval.
    low = centre - half if rate > 0 else 0.0
    high = centre + half if rate < 1 else 1.0
    return low, high


def paper_average(row: Mapping[str, float]) -> float | None:
    """The mean of the paper's 11 columns, or None unless the metrics hold them all."""
    if any(row.get(column) is None for column in _PAPER_COLUMNS):
        return None
    return fmean(row[column] for column in _PAPER_COLUMNS)


@dataclass(frozen=True)
class Item:
    id: str
    question: str
    prompt: str
    """The whole user message."""
    answer: str | None
    group: str | None = None
    """A part of the benchmark that is also scored by itself, such as `level_1`."""
    instructions: tuple[tuple[str, Row], ...] = field(default=(), hash=False)
    """IFEval's checks, each a name and its arguments."""
    history: History = ()
    """The role and text of the system message, and of each turn before the prompt."""
    row: Row = field(default_factory=dict, hash=False)
    """A question file's row, as in `Question`."""


@dataclass(frozen=True)
class Benchmark:
    """Questions whose answers math-verify compares. Other kinds override the judging.

    The name of each kind's class is hashed into the fingerprint of a run's scores.
    """

    name: str
    samples: int
    items: tuple[Item, ...]

    final_answer_only: ClassVar[bool] = False
    """Whether `judge` wants the response without its reasoning block."""

    def judge(self, item: Item, response: str, grader: Grader, finished: bool = True) -> Record:
        return asdict(grader.grade(item.answer or "", response, finished))

    def bad_golds(self, grader: Grader) -> list[Item]:
        return [item for item in self.items if not grader.parses(item.answer or "")]

    def summarize(self, records: Iterable[Record]) -> dict[str, float]:
        """Flat metrics. Of several records for one item and sample, the last counts."""
        verdicts = {}
        for record in records:
            # Without their texts, the records of a large benchmark take little memory.
            verdict = {key: value for key, value in record.items() if key != "response"}
            verdicts[record["item"], record["sample"]] = verdict
        if not verdicts:
            raise ValueError(f"{self.name} has no records to summarise")
        return self._metrics(list(verdicts.values()))

    def _metrics(self, records: list[Record]) -> dict[str, float]:
        outcomes: dict[int, list[bool]] = defaultdict(list)
        for record in records:
            outcomes[record["item"]].append(record["correct"])
        groups: dict[str, list[list[bool]]] = defaultdict(list)
        for index, outcome in outcomes.items():
            group = self.items[index].group
            if group:
                groups[group].append(outcome)

        metrics = _rates(list(outcomes.values()))
        metrics["questions"] = len(outcomes)
        metrics["cut_by_length"] = fmean(not record["finished"] for record in records)
        for key, status in _STATUS_COUNTS.items():
            metrics[key] = sum(record.get("status") == status for record in records)
        for group in sorted(groups):
            metrics |= {f"{group}/{key}": rate for key, rate in _rates(groups[group]).items()}
        return metrics


@dataclass(frozen=True)
class QuestionFile(Benchmark):
    """A user's own questions, which their own grader judges if they have one."""

    def judge(self, item: Item, response: str, grader: Grader, finished: bool = True) -> Record:
        question = Question(item.id, item.question, item.answer, None, item.history, item.row)
        return asdict(grader.judge(question, response, finished))

    def bad_golds(self, grader: Grader) -> list[Item]:
        return [] if grader.function else super().bad_golds(grader)


@dataclass(frozen=True)
class MultipleChoice(Benchmark):
    def judge(self, item: Item, response: str, grader: Grader, finished: bool = True) -> Record:
        choice = last_choice(reply_of(response), finished)
        return asdict(Verdict(choice == item.answer, choice, "ok" if choice else "no_answer"))

    def bad_golds(self, grader: Grader) -> list[Item]:
        return []


def _rates(outcomes: list[list[bool]]) -> dict[str, float]:
    metrics = {}
    for key, rate in pass_rates(outcomes).items():
        metrics[key] = rate
        metrics[f"{key}_low"], metrics[f"{key}_high"] = interval(rate, len(outcomes))
    return metrics
