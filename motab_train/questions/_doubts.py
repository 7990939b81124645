"""Signs that questions or answers will not do what their author meant."""

import re
from collections.abc import Iterator, Sequence

from motab_train.errors import UserError
from motab_train.questions.question import Question

# What JSON or Python makes of \frac, \times, \neq or \right when the backslash is not doubled.
LOST_BACKSLASH = re.compile(
    r"[\a\x08\f\v][a-z]|(?:\t(?:ext[a-z]{0,2}|imes|heta|anh?|frac|au|riangle|ilde)"
    r"|\r(?:ight(?:arrow)?|ho|angle|floor|ceil)|\n(?:eq|abla|otin|mid))(?![A-Za-z])"
)
_TEMPLATED = re.compile(r"<[|\uff5c][^<>\s]+>|\[/?INST\]|<<SYS>>|<(?:start|end)_of_turn>")
_DECIMAL_COMMA = re.compile(r"[^\w(\[{]*(?:\d[\d. ]*,(?:\d\d?|\d{4,})|0,\d+)(?!\d)[^\d,]*")
_OBJECT = re.compile(r"""[\s\["']*\{\s*\\?["']\w[^"']*["']\s*:""")
_TESTS = re.compile(
    r"""(?:\A[\s\["']*|, ["']|\n\s*)assert [\w.]+\(|\A(?:```\w*\s*)?(?:def \w+\(|#include)"""
    r"""|["'](?:input|output|std|test|func|fn_|instruction|kwargs|check|verif)\w*\\?["']\s*:"""
)
NEEDS_GRADER = "are tests, code or a checker's settings, which only a `grader` of your own can use"


def doubts(question: Question, shown: Sequence[str]) -> Iterator[str]:
    """`shown` is the text of the question and of its earlier turns."""
    if any(map(LOST_BACKSLASH.search, (*shown, question.answer or ""))):
        yield r"has a control character; in JSON write \\frac and \\times, not \frac and \times"
    if any(map(_TEMPLATED.search, shown)):
        yield "already holds a chat template's markers, and is templated again; give the bare text"
    if _DECIMAL_COMMA.fullmatch(question.answer or ""):
        yield "has an answer with a comma, read as two numbers; for a decimal write 3.5, not 3,5"


def needing_grader(questions: Sequence[Question]) -> list[Question]:
    """Those whose answer says how to check a reply. An object here and there may be an answer."""
    answers = [(q, q.answer) for q in questions if q.answer and "\\boxed" not in q.answer]
    objects = [q for q, answer in answers if _OBJECT.match(answer)]
    tests = [q for q, answer in answers if _TESTS.search(answer)]
    return objects if len(objects) > max(len(tests), len(questions) / 2) else tests


def require_gradable(questions: Sequence[Question], path: str) -> None:
    """For a run that would grade these questions by their answers."""
    if found := needing_grader(questions):
        raise UserError(
            f"{path}: {len(found):,} of {len(questions):,} answers {NEEDS_GRADER} (the first is "
            f"{found[0].answer!r:.60}). Set `grader`, or leave those rows out with data.where."
        )
