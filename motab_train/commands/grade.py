"""The `grade` verb: pass@k of responses that were written elsewhere."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from motab_train.data import Question, read_rows
from motab_train.data.gold import Letters, answer_text
from motab_train.data.options import read_options
from motab_train.data.values import plain
from motab_train.errors import UserError
from motab_train.evaluation.scoring import Record, pass_rates
from motab_train.grading.grader import Grader

logger = logging.getLogger(__name__)

_NOTES = {
    "timeout": "Responses that timed out, and count as wrong",
    "bad_gold": "Responses whose gold answer cannot be parsed, so that only the same text matches",
    "kept": "Responses that have no gold answer, and keep the verdict that the run gave them",
    "changed": "Responses that the run, with another grader or release, judged differently",
}


def grade_file(path: Path, grader: Grader | str | None = None) -> dict[str, float]:
    """pass@1, 4 and 8, as far as the shortest list of responses allows.

    `grader` is a `Grader`, which is left open, or the name of a user's function.
    """
    if not isinstance(grader, Grader):
        with Grader(function=grader) as own:
            return grade_file(path, own)
    rows = _read(path, grader)
    grader.check()
    locations: dict[str, list[str]] = defaultdict(list)
    outcomes = [[_judge(grader, asked, r, locations) for r in given] for asked, given in rows]
    for status, note in _NOTES.items():
        if found := locations[status]:
            logger.warning("%s: %d. The first is at %s.", note, len(found), found[0])
    if len(sizes := set(map(len, outcomes))) > 1:
        logger.warning(
            "Rows have from %d to %d responses; the shortest decides which pass@k are given.",
            min(sizes),
            max(sizes),
        )
    return pass_rates(outcomes)


def _judge(grader: Grader, question: Question, given: Record, notes: dict[str, list[str]]) -> bool:
    if not grader.can_judge(question):
        notes["kept"].append(question.id)
        return given["correct"] is True
    text = given["response"] if given.get("reply") is None else given["reply"]
    verdict = grader.judge(question, text, given.get("finished") is not False)
    notes[verdict.status].append(question.id)
    if given.get("correct", verdict.correct) != verdict.correct:
        notes["changed"].append(question.id)
    return verdict.correct


def _by_question(path: Path) -> Iterable[tuple[str, Record, dict[str, Record]]]:
    """Each question's row and responses. A run's own file has a line for each response."""
    found: dict[str, tuple[str, Record, dict[str, Record]]] = {}
    for location, row in read_rows(str(path)):
        if "item" in row and isinstance(row.get("response"), str):
            found.setdefault(str(row["item"]), (location, row, {}))[2][str(row.get("sample"))] = row
            continue
        texts = row.get("responses")
        if not (texts and isinstance(texts, list) and all(isinstance(t, str) for t in texts)):
            raise UserError(f"{location}: `responses` must be a list of one or more texts.")
        found[location] = location, row, {str(n): {"response": t} for n, t in enumerate(texts)}
    return found.values()


def _read(path: Path, grader: Grader) -> list[tuple[Question, list[Record]]]:
    if not path.expanduser().exists() or path.expanduser().is_dir():
        raise UserError(f"{path} is not a file. Give JSON Lines of `answer` and `responses`.")
    rows, letters = [], Letters("auto", lambda where, what: logger.warning("%s %s.", where, what))
    for location, row, responses in _by_question(path):
        answer = answer_text(row.get("answer"))
        text = asked if isinstance(asked := row.get("question"), str) else ""
        if options := read_options(row.get("options") or row.get("choices")):
            text, answer = (
                f"{text}\n\n{options}",
                letters.letter(location, row.get("answer"), options),
            )
        question = Question(location, text, answer, row=plain(row) if grader.function else {})
        if not (grader.can_judge(question) or all("correct" in r for r in responses.values())):
            raise UserError(f"{location} has no `answer`. Add one, or remove the row.")
        rows.append((question, list(responses.values())))
    if not rows:
        raise UserError(f"{path} has no rows. Give JSON Lines of `answer` and `responses`.")
    questions = letters.settle([question for question, _ in rows])
    return list(zip(questions, (responses for _, responses in rows), strict=True))
