"""Which columns hold the question, what belongs with it, the answer and the id."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from string import ascii_lowercase

from motab_train.config.settings import DataSettings
from motab_train.data.paths import find_column, plain_name, root_column
from motab_train.errors import UserError, nearest

# `instruction` comes before `input`, which in Alpaca's layout only adds to it.
QUESTION_COLUMNS = (
    "question", "problem", "instruction", "input", "prompt", "messages", "conversations",
    "conversation", "query", "question_stem", "question_text", "problem_statement",
)  # fmt: skip
PASSAGE_COLUMNS = (
    "background", "situation", "scenario", "context", "contexts", "passage", "paragraph",
    "paragraphs", "para", "article", "story", "narrative", "puzzle", "document", "body", "table",
)  # fmt: skip
OPTION_COLUMNS = ("options", "choices", "answer_choices", "answer_options", "endings")
SYSTEM_COLUMNS = ("system", "system_prompt", "system_message")
HISTORY_COLUMNS = ("history", "chat_history")
ANSWER_COLUMNS = (
    "final_answer", "short_answer", "answer", "answer_key", "correct_answer", "expected_answer",
    "ground_truth", "reward_model.ground_truth", "gold_answer", "reference_answer", "gt_answer",
    "answers", "golden_answers", "answers_spans", "answer_number", "answer_value", "numeric_answer",
)  # fmt: skip
# Beside options, these name the right one. Anywhere else they could mean anything.
LETTER_COLUMNS = ("answer_key", "answer_letter", "correct_option", "correct_choice")
INDEX_COLUMNS = (
    "answer_index", "answer_idx", "correct_index", "correct_answer_num", "correct", "cop",
    "answer_choice",
)  # fmt: skip
LAST_RESORTS = ("target", "label", "gold")
USUAL_COLUMNS = (*QUESTION_COLUMNS, "answer", "solution", "id")

_ONE_OPTION = re.compile(r"(option|choice|(?:mc)?answer|ending|opt?|ans|sol|)([a-z]|\d+)")
_OPTION_WORDS = ("option", "choice", "ending", "opt", "sol")
_WRONG_OPTION = re.compile(r"(?:incorrectanswer|wronganswer|distractor)(\d+|s)")
_MAY_BELONG = re.compile(
    r"\w*(?:context|passage|option|choice|candidate|alternative|distractor)s?\d*"
    r"|\w*(?:image|img|picture|photo|figure|diagram|audio|video)s?(?:\d*|paths?|urls?|files?)"
    r"|(?:pre|post)?text|hints?|premises?|hypothesis|facts?\d*|ctx|support|evidence|instructions"
    r"|(?:starter)?code|tools|(?:option|choice)[a-z]|mc\dtargets|targetscores"
)


def listed(columns: Collection[str]) -> str:
    return ", ".join(repr(column[:40]) for column in list(columns)[:50]) or "none"


def named_columns(data: DataSettings) -> dict[str, str]:
    """The columns that the user has named, each with the key that names it."""
    named = dict.fromkeys(data.ignore_columns, "data.ignore_columns")
    named |= dict.fromkeys(data.where, "data.where")
    for key in ("options_column", "answer_column", "question_column"):
        if name := getattr(data, key):
            named[name] = f"data.{key}"
    return named


def no_column(location: str, name: str, key: str, columns: Collection[str]) -> UserError:
    found = f"Columns found: {listed(columns)}. {nearest(name, columns)}"
    return UserError(f"{location} has no column '{name}' ({key}). {found}")


def require_named(location: str, columns: Collection[str], named: dict[str, str]) -> None:
    for name, key in named.items():
        if root_column(columns, name) is None:
            raise no_column(location, name, key, columns)


@dataclass(frozen=True, slots=True)
class Columns:
    question: str
    extra_input: str | None
    answer: str | None
    solution: str | None
    id: str | None
    passed_over: tuple[str, ...]
    other_answers: tuple[str, ...] = ()
    """For a row whose `answer` is blank."""
    passages: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    """One column of all the options, or a column for each."""
    system: str | None = None
    history: str | None = None
    unread: tuple[str, ...] = ()
    """Columns whose names suggest that they belong to the question, but that it leaves out."""

    @property
    def answers(self) -> tuple[str, ...]:
        return (self.answer, *self.other_answers) if self.answer else ()

    @property
    def used(self) -> tuple[str, ...]:
        names = self.question, self.extra_input, self.solution, self.id, self.system, self.history
        return (*filter(None, names), *self.answers, *self.passages, *self.options)

    def __str__(self) -> str:
        asked = _present(*self.passages, self.question, self.extra_input)
        parts = {
            "question": " + ".join(map(repr, asked)),
            "options": ", ".join(map(repr, self.options)),
            "earlier turns": ", ".join(map(repr, _present(self.system, self.history))),
            "answer": " or ".join(map(repr, _present(*self.answers, self.solution))) or "none",
            "id": repr(self.id) if self.id else "",
        }
        return "; ".join(f"{part}: {names}" for part, names in parts.items() if names)


def choose_columns(location: str, columns: Collection[str], data: DataSettings) -> Columns:
    ignored = {find_column(columns, name) for name in data.ignore_columns}
    free = [column for column in columns if column not in ignored]
    if data.question_column:
        require_named(location, columns, {data.question_column: "data.question_column"})
    candidates = find(free, [data.question_column] if data.question_column else QUESTION_COLUMNS)
    if not candidates:
        raise UserError(
            f"{location} has no question column. Columns found: {listed(columns)}. Set "
            f"data.question_column, or name a column one of: {', '.join(QUESTION_COLUMNS[:6])}."
        )
    question = candidates[0]
    extra_input = find_column(free, "input") if plain_name(question) == "instruction" else None
    # What the user has given another job is no passage, and no option.
    taken = {question, *find(free, [*data.where, data.answer_column or ""])}
    spare = [column for column in free if column not in taken]
    options = _option_columns(free, spare, data)
    passages = find(spare, PASSAGE_COLUMNS)
    solution = find_column(free, "solution")
    answers = _answer_columns(free, data, options, bool(solution))
    known = {*passages, *options, *answers}
    return Columns(
        question=question,
        extra_input=extra_input,
        answer=answers[0] if answers else None,
        solution=solution,
        id=find_column(free, "id"),
        passed_over=tuple(c for c in candidates[1:] if c != extra_input),
        other_answers=answers[1:],
        passages=passages,
        options=options,
        system=next(iter(find(spare, SYSTEM_COLUMNS)), None),
        history=next(iter(find(spare, HISTORY_COLUMNS)), None),
        unread=tuple(c for c in spare if c not in known and may_belong(c)),
    )


def may_belong(column: str) -> bool:
    return bool(_MAY_BELONG.fullmatch(plain_name(column)))


def is_wrong_option(column: str) -> bool:
    return bool(_WRONG_OPTION.fullmatch(plain_name(column)))


def _present(*names: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, names)))


def find(columns: Collection[str], names: Iterable[str]) -> tuple[str, ...]:
    """Each name that is there: a column as the source spells it, or a path into one."""
    return _present(*(find_column(columns, n) or (root_column(columns, n) and n) for n in names))


def _answer_columns(
    columns: list[str], data: DataSettings, options: tuple[str, ...], has_solution: bool
) -> tuple[str, ...]:
    if data.answer_column:
        return find(columns, [data.answer_column])
    if options:
        others = [column for column in columns if (column,) != options]
        return find(others, (*LETTER_COLUMNS, *ANSWER_COLUMNS, *INDEX_COLUMNS, *LAST_RESORTS))
    return find(columns, ANSWER_COLUMNS) or (() if has_solution else find(columns, LAST_RESORTS))


def _option_columns(columns: list[str], spare: list[str], data: DataSettings) -> tuple[str, ...]:
    if data.options_column:
        return find(columns, [data.options_column])
    if found := find(spare, OPTION_COLUMNS):
        return found[:1]
    wrong = [column for column in spare if is_wrong_option(column)]
    if wrong and (right := find_column(columns, "correct_answer")):
        return (right, *wrong)
    # `answers`, or `answer1` and `answer2`, are accepted answers unless a column picks one.
    picked = bool(find(columns, (*LETTER_COLUMNS, *INDEX_COLUMNS, "correct_answer", "label")))
    if picked and (found := find(spare, ["answers"])):
        return found
    families: dict[str, dict[str, str]] = {}
    for column in spare:
        if match := _ONE_OPTION.fullmatch(plain_name(column).strip("().")):
            families.setdefault(match[1], {})[match[2]] = column
    for prefix, family in families.items():
        for labels in (ascii_lowercase, *([str(n) for n in range(s, 27)] for s in (0, 1))):
            count = next((n for n, label in enumerate(labels) if label not in family), len(labels))
            run = tuple(family[label] for label in labels[:count])
            named = prefix in _OPTION_WORDS or (picked and "answer" in prefix)
            if count >= 2 and (named or not run[0][-1].isdigit()):
                return run
    return ()
