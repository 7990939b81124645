"""The built-in grading as a recipe's `grader`, with a sentence for the teacher's {feedback}."""

from collections.abc import Mapping

from motab_train.grading.grader import Grader

_grader = Grader()


def on_answer(response: str, row: Mapping[str, object]) -> tuple[bool, str]:
    """The row needs a column `answer`, which the feedback gives away."""
    gold = str(row["answer"])
    verdict = _grader.grade(gold, response)
    if verdict.correct:
        return True, "Its final answer is right."
    if verdict.extracted is None:
        return False, f"It gives no final answer. The right one is {gold}."
    return False, f"Its final answer, {verdict.extracted}, is wrong. The right one is {gold}."
