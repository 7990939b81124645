"""A loaded benchmark: its items, how a response is judged, and how verdicts are summarised."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any, ClassVar

from motab_train.evaluation.answers import last_choice
from motab_train.evaluation.grading import Grader, Verdict
from motab_train.evaluation.pass_at_k import interval, pass_rates
from motab_train.evaluation.reply import reply_of
from motab_train.questions.question import History, Question

Record = dict[str, Any]
STATUS_COUNTS = {"timeouts": "timeout", "bad_golds": "bad_gold", "no_answers": "no_answer"}


@dataclass(frozen=True)
class Item:
    id: str
    question: str
    prompt: str
    """The whole user message."""
    answer: str | None
    group: str | None = None
    """A part of the benchmark that is also scored by itself, such as `level_1`."""
    instructions: tuple[tuple[str, dict[str, Any]], ...] = field(default=(), hash=False)
    """IFEval's checks, each a name and its arguments."""
    history: History = ()
    """The role and text of the system message, and of each turn before the prompt."""
    row: dict[str, Any] = field(default_factory=dict, hash=False)
    """A question file's row, as in `Question`."""


@dataclass(frozen=True)
class Benchmark:
    """Questions whose answers math-verify compares. Other kinds override the judging."""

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
        verdicts = {
            (record["item"], record["sample"]): {k: v for k, v in record.items() if k != "response"}
            for record in records
        }
        if not verdicts:
            raise ValueError(f"{self.name} has no records to summarise")
        return self._metrics(list(verdicts.values()))

    def _metrics(self, records: list[Record]) -> dict[str, float]:
        outcomes: dict[int, list[bool]] = defaultdict(list)
        for record in records:
            outcomes[record["item"]].append(record["correct"])
        groups: dict[str, list[list[bool]]] = defaultdict(list)
        for index, outcome in outcomes.items():
            if group := self.items[index].group:
                groups[group].append(outcome)

        metrics = _rates(list(outcomes.values()))
        metrics["questions"] = len(outcomes)
        metrics["cut_by_length"] = fmean(not record["finished"] for record in records)
        for key, status in STATUS_COUNTS.items():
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
