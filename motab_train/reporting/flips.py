"""Which questions became right, and which wrong, from one round to the next."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from statistics import fmean

from motab_train.store.reader import RunResult, read_answers
from motab_train.store.trajectory import Trajectory

_NAMED = 20  # questions of each kind
_MAX_QUESTION = 200  # characters

_Question = tuple[str, str]  # its id and the start of its text


class Verdicts:
    """One round's, by question. A question is right if most of its answers are."""

    def __init__(self) -> None:
        self._found: dict[_Question, list[bool]] = defaultdict(list)

    def add(self, id: str, question: str, correct: bool | None) -> None:
        if correct is not None:
            self._found[id[:_MAX_QUESTION], question[:_MAX_QUESTION]].append(correct)

    def add_sample(self, sample: Trajectory) -> None:
        self.add(sample.question_id, sample.question, sample.correct)

    def by_question(self) -> dict[_Question, bool]:
        return {question: fmean(own) > 0.5 for question, own in self._found.items()}


def of_benchmark(run: RunResult, benchmark: str, rounds: Iterable[int]) -> dict[int, Verdicts]:
    files = run.answer_files()[benchmark]
    verdicts: dict[int, Verdicts] = defaultdict(Verdicts)
    for round in rounds:
        for answer in read_answers(files[round]):
            verdicts[round].add(
                answer["question_id"], answer.get("question", ""), answer["correct"]
            )
    return verdicts


def flips(run: str, source: str, rounds: dict[int, Verdicts]) -> Iterator[dict[str, object]]:
    """An entry for each round that shares some questions with the one before it."""
    for earlier, round in pairwise(sorted(rounds)):
        was, now = rounds[earlier].by_question(), rounds[round].by_question()
        both = [question for question in now if question in was]
        gained = [text for id, text in both if now[id, text] and not was[id, text]]
        lost = [text for id, text in both if was[id, text] and not now[id, text]]
        if both:
            yield {
                "run": run,
                "source": source,
                "round": round,
                "questions": len(both),
                "gained": len(gained),
                "lost": len(lost),
                "examples": {"Became right": gained[:_NAMED], "Became wrong": lost[:_NAMED]},
            }
