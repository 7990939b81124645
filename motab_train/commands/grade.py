"""The `grade` verb: pass@k of responses that were written elsewhere."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from motab_train.data.answers import Letters, answer_text, read_options
from motab_train.data.backslashes import restored, restored_answer
from motab_train.data.cells import Row, plain
from motab_train.data.question import Question, with_final_letters
from motab_train.data.rows import Source
from motab_train.data.sources import read_rows
from motab_train.errors import UserError
from motab_train.evaluation.scoring import Record, pass_rates
from motab_train.grading.grader import Grader

log = logging.getLogger(__name__)

_WARNINGS = {
    "timeout": "Responses that timed out, and count as wrong",
    "bad_gold": "Responses whose gold answer cannot be parsed, so that only the same text matches",
    "kept": "Responses that have no gold answer, and keep the verdict that the run gave them",
    "changed": "Responses that the run, with another grader or release, judged differently",
}


@dataclass
class _Entry:
    """A question's first row in the file, and its responses by their sample numbers."""

    location: str
    row: Row
    responses: dict[str, Record] = field(default_factory=dict)


def grade_file(path: Path, function: str | None = None) -> dict[str, float]:
    """pass@1, 4 and 8, as far as the shortest list of responses allows.

    `function` names a grader of the user's own.
    """
    with Grader(function=function) as grader:
        return grade_with(grader, path)


def grade_with(grader: Grader, path: Path) -> dict[str, float]:
    entries = _read(path)
    questions = _questions(entries, grader)
    grader.check()
    locations: dict[str, list[str]] = defaultdict(list)
    outcomes = []
    for question, entry in zip(questions, entries, strict=True):
        responses = entry.responses.values()
        outcomes.append([_judge(grader, question, response, locations) for response in responses])

    for status, warning in _WARNINGS.items():
        found = locations[status]
        if found:
            log.warning("%s: %d. The first is at %s.", warning, len(found), found[0])
    sizes = set(map(len, outcomes))
    if len(sizes) > 1:
        log.warning(
            "Rows have from %d to %d responses; the shortest decides which pass@k are given.",
            min(sizes),
            max(sizes),
        )
    return pass_rates(outcomes)


def _read(path: Path) -> list[_Entry]:
    """A user's file has a line for each question, and a run's own a line for each response."""
    if not path.expanduser().exists() or path.expanduser().is_dir():
        raise UserError(f"{path} is not a file. Give JSON Lines of `answer` and `responses`.")
    entries: dict[str, _Entry] = {}
    for location, row in read_rows(Source(str(path))):
        if "item" in row and isinstance(row.get("response"), str):
            entry = entries.setdefault(str(row["item"]), _Entry(location, row))
            entry.responses[str(row.get("sample"))] = row
            continue
        texts = row.get("responses")
        are_texts = isinstance(texts, list) and all(isinstance(text, str) for text in texts)
        if not texts or not are_texts:
            raise UserError(f"{location}: `responses` must be a list of one or more texts.")
        responses = {str(sample): {"response": text} for sample, text in enumerate(texts)}
        entries[location] = _Entry(location, row, responses)
    if not entries:
        raise UserError(f"{path} has no rows. Give JSON Lines of `answer` and `responses`.")
    return list(entries.values())


def _questions(entries: list[_Entry], grader: Grader) -> list[Question]:
    """Each has its location as its id."""
    letters = Letters("auto", lambda location, what: log.warning("%s %s.", location, what))
    questions = []
    for entry in entries:
        row = restored(entry.row)
        text = row["question"] if isinstance(row.get("question"), str) else ""
        options = read_options(row.get("options") or row.get("choices"))
        if options:
            text = f"{text}\n\n{options}"
            answer = letters.letter(entry.location, row.get("answer"), options)
        else:
            answer = restored_answer(entry.location, answer_text(row.get("answer")))
        question = Question(entry.location, text, answer, row=plain(row) if grader.function else {})
        has_verdicts = all("correct" in response for response in entry.responses.values())
        if not grader.can_judge(question) and not has_verdicts:
            raise UserError(f"{entry.location} has no `answer`. Add one, or remove the row.")
        questions.append(question)
    return with_final_letters(questions, letters)


def _judge(
    grader: Grader, question: Question, response: Record, locations: dict[str, list[str]]
) -> bool:
    """Also adds the question's location to `locations`, under each status that applies."""
    if not grader.can_judge(question):
        locations["kept"].append(question.id)
        return response["correct"] is True
    text = response["response"] if response.get("reply") is None else response["reply"]
    finished = response.get("finished") is not False
    verdict = grader.judge(question, text, finished)
    locations[verdict.status].append(question.id)
    if response.get("correct", verdict.correct) != verdict.correct:
        locations["changed"].append(question.id)
    return verdict.correct
