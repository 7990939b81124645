"""The `grade` verb: pass@k of responses that were written elsewhere."""

import logging
from collections import defaultdict
from pathlib import Path

from motab_train.errors import UserError
from motab_train.evaluation.grading import Grader
from motab_train.evaluation.pass_at_k import pass_rates
from motab_train.questions import Question, read_rows
from motab_train.questions.gold import Letters, answer_text
from motab_train.questions.options import read_options
from motab_train.questions.values import plain

logger = logging.getLogger(__name__)

_NOTES = {
    "timeout": "Responses that timed out, and count as wrong",
    "bad_gold": "Responses whose gold answer cannot be parsed, so that only the same text matches",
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
    outcomes = []
    locations: dict[str, list[str]] = defaultdict(list)
    for question, responses in rows:
        verdicts = [grader.judge(question, response) for response in responses]
        outcomes.append([verdict.correct for verdict in verdicts])
        for verdict in verdicts:
            locations[verdict.status].append(question.id)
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


def _read(path: Path, grader: Grader) -> list[tuple[Question, list[str]]]:
    if not path.expanduser().exists() or path.expanduser().is_dir():
        raise UserError(f"{path} is not a file. Give JSON Lines of `answer` and `responses`.")
    rows, letters = [], Letters("auto", lambda where, what: logger.warning("%s %s.", where, what))
    for location, row in read_rows(str(path)):
        answer, responses = answer_text(row.get("answer")), row.get("responses")
        text = asked if isinstance(asked := row.get("question"), str) else ""
        if options := read_options(row.get("options") or row.get("choices")):
            text, answer = (
                f"{text}\n\n{options}",
                letters.letter(location, row.get("answer"), options),
            )
        question = Question(location, text, answer, row=plain(row) if grader.function else {})
        if not grader.can_judge(question):
            raise UserError(f"{location} has no `answer`. Add one, or remove the row.")
        is_list = isinstance(responses, list) and all(isinstance(r, str) for r in responses)
        if not responses or not is_list:
            raise UserError(f"{location}: `responses` must be a list of one or more texts.")
        rows.append((question, responses))
    if not rows:
        raise UserError(f"{path} has no rows. Give JSON Lines of `answer` and `responses`.")
    questions = letters.settle([question for question, _ in rows])
    return list(zip(questions, (responses for _, responses in rows), strict=True))
