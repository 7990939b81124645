"""Signs that questions or answers will not do what their author meant."""

import re
from collections.abc import Iterator, Sequence

from motab_train.config.settings import DataSettings
from motab_train.data.columns import listed
from motab_train.data.gold import SETTING
from motab_train.data.question import History, Question, fill_prompt
from motab_train.errors import UserError

# What JSON or Python makes of \frac, \times, \neq or \right when the backslash is not doubled.
LOST_BACKSLASH = re.compile(
    r"[\a-\r](?:(?<![\t\n\r])[a-z]|(?:(?<=\t)(?:ext[a-z]{0,2}|imes|heta|anh?|frac|au|riangle|ilde)"
    r"|(?<=\r)(?:ight(?:arrow)?|ho|angle|floor|ceil)|(?<=\n)(?:eq|abla|otin|mid))(?![A-Za-z]))"
)
_TEMPLATED = re.compile(
    r"<[|\uff5c][^<>\s]{3,}>|\[/?INST\]|<<SYS>>|<(?:(?:start|end)_of_turn|tool_response)>"
    r"|\n(?:Assistant:|### Response:|<think>)\s*\Z"
)
_PICTURE = re.compile(r"<(?:image|speech)>|<img [^<>]*src=|</img>|!\[[^\[\]]*\]\(\S+\.\w")
_DECIMAL_COMMA = re.compile(r"[^,(\[{]*(?:\d,(?:\d\d?|\d{4,})|\b0,\d+)(?!\d)[^,]*")
_OBJECT = re.compile(r"""[\s\["']*\{\s*\\?["']\w[^"']*["']\s*:""")
_TESTS = re.compile(
    r"""[\s\["']*(?:```\w*\s*)?(?:assert[ (][\w.]+\(|(?:def|function) \w+\(|class \w+[:(]"""
    r"""|import \w+\n|from \w+ import |#include ?[<"]|SELECT .* FROM """
    rf"""|\{{.*?["'](?:{SETTING.pattern})\w*\\?["']\s*:)""",
    re.DOTALL,
)
_NEEDS_GRADER = "are tests, code or a checker's settings, which only a `grader` of your own can use"


def doubts(question: Question, text: str) -> Iterator[str]:
    """`text` is that of the question and of its earlier turns."""
    if not (whole := f"{text} {question.answer}").isprintable() and LOST_BACKSLASH.search(whole):
        yield r"has a control character; in JSON write \\frac and \\times, not \frac and \times"
    if ("<" in text or "![" in text) and _PICTURE.search(text):
        yield "points to an image or a sound, which the models are not given"
    if ("<" in text or "[" in text or "\n" in text) and _TEMPLATED.search(text):
        yield "already holds a chat template's markers, and is templated again; give the bare text"
    last_line = (question.answer or "").rpartition("\n")[2]
    if "," in last_line and len(last_line) < 40 and _DECIMAL_COMMA.fullmatch(last_line):
        yield "has an answer with a comma, read as two numbers; for a decimal write 3.5, not 3,5"


def as_asked(question: Question, prompt: str) -> tuple[str, History]:
    """What makes two rows the same question."""
    text = fill_prompt(prompt, question) if "{row." in prompt else question.question
    return text, question.history


def doubts_of_all(
    questions: Sequence[Question], data: DataSettings, answer_columns: list[str], own_code: bool
) -> Iterator[str]:
    count, key = len(questions), "sample" if data.sample else "limit"
    if (asked := data.sample or data.limit or 0) > count:
        yield f"is read with data.{key}={asked}, but there are only {count} questions; all are used"
    if count - (different := len({as_asked(q, data.prompt) for q in questions})) > 1:
        yield f"has {count:,} rows that hold {different:,} questions; data.distinct drops repeats"
    if answer_columns and all(question.answer is None for question in questions):
        yield f"has no answers, since {listed(answer_columns)} is empty; see data.answer_column"
    if not own_code and (found := _needing_grader(questions)):
        yield f"has answers that {_NEEDS_GRADER} ({len(found):,} of {count:,})"


def _needing_grader(questions: Sequence[Question]) -> list[Question]:
    """Those whose answer says how to check a reply. An object here and there may be an answer."""
    answers = [(q, q.answer) for q in questions if q.answer and "\\boxed" not in q.answer]
    objects = [q for q, answer in answers if _OBJECT.match(answer)]
    tests = [q for q, answer in answers if _TESTS.match(answer)]
    return objects if len(objects) > max(len(tests), len(questions) / 2) else tests


def require_gradable(questions: Sequence[Question], path: str) -> None:
    """For a run that would grade these questions by their answers."""
    if found := _needing_grader(questions):
        raise UserError(
            f"{path}: {len(found):,} of {len(questions):,} answers {_NEEDS_GRADER} (the first is "
            f"{found[0].answer!r:.60}). Set `grader`, or leave those rows out with data.where."
        )
