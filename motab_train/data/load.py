"""Loading a source's questions, selected by `where`, `distinct`, `limit` and `sample` in turn."""

import hashlib
import json
import logging
import os
import random
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from motab_train.config.settings import DataSettings, Recipe
from motab_train.data.answers import CHECKER_KEY
from motab_train.data.cells import MISSING, Row, lookup, paths_in
from motab_train.data.columns import (
    cell_text,
    listed,
    matches,
    named_columns,
    no_column,
    require_named,
)
from motab_train.data.conversations import ConversationParser, Reply
from motab_train.data.parse import RowParser
from motab_train.data.question import History, Question, fill_prompt, with_final_letters
from motab_train.data.rows import BadRow, Source
from motab_train.data.sources import is_glob, read_rows
from motab_train.errors import UserError

log = logging.getLogger(__name__)

# Valid in JSON, but `str.splitlines` and some editors would break the line there.
_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}
_OBJECT = re.compile(r"""[\s\["']*\{\s*\\?["']\w[^"']*["']\s*:""")
_TESTS = re.compile(
    r"""[\s\["']*(?:```\w*\s*)?(?:assert[ (][\w.]+\(|(?:def|function) \w+\(|class \w+[:(]"""
    r"""|import \w+\n|from \w+ import |#include ?[<"]|SELECT .* FROM """
    rf"""|\{{.*?["'](?:{CHECKER_KEY.pattern})\w*\\?["']\s*:)""",
    re.DOTALL,
)
_SETTLING_ROWS = 200
_MOST_SKIPPED = 0.9  # of the rows. Beyond it, what is left is not the source that was meant.
_NEEDS_GRADER = "are tests, code or a checker's settings, which only a `grader` of your own can use"


def recipe_questions(recipe: Recipe, name: str | None = None) -> list[Question]:
    """The training questions, with the columns that the recipe's prompts and code may need."""
    prompts = [teacher.prompt for teacher in recipe.all_teachers if teacher.prompt]
    own_method = not recipe.method.isidentifier()  # FILE.py:NAME, or a path into a module
    whole = bool(recipe.grader or recipe.teachers or own_method)
    return load_questions(recipe.data, recipe.seed, prompts=prompts, whole_rows=whole, name=name)


def load_questions(
    data: DataSettings,
    seed: int = 0,
    *,
    prompts: Iterable[str] = (),
    whole_rows: bool = False,
    name: str | None = None,
) -> list[Question]:
    """`prompts` are the teachers'. `name` is shown in place of the path of a file that we made."""
    reading = _Reading(RowParser(data, prompts, whole_rows))
    questions = reading.questions(seed)
    origin = name or f"{data.path} ({reading.description()})"
    log.info("Questions: %s from %s.", f"{len(questions):,}", origin)
    return questions


def read_held_out(data: DataSettings, whole_rows: bool) -> list[Question]:
    """A benchmark's questions. Logs only warnings, and any choice among splits or files."""
    reading = _Reading(RowParser(data, whole_rows=whole_rows), encoding_is_hint=True, held_out=True)
    questions = reading.questions()
    if reading.has_chosen:
        log.info("Benchmark: %s (%s).", data.path, reading.description())
    return questions


def read_conversations(path: str, encoding: str | None) -> tuple[list[Reply], Counter[str]]:
    """The replies that are to be trained, and how many rows have none, by cause.

    `encoding` is `data.encoding`, which applies here only to a file that is not Unicode.
    """
    parser = ConversationParser(DataSettings(path=path, encoding=encoding))
    reading = _Reading(parser, encoding_is_hint=True)
    reading.questions()
    return parser.replies, parser.skipped + Counter({"cannot be read": reading.skipped_rows})


def print_questions(data: DataSettings, seed: int = 0, *, name: str | None = None) -> None:
    """Writes JSON Lines to standard output, in UTF-8 whatever the locale."""
    questions = load_questions(data, seed, name=name)
    sys.stdout.flush()
    for question in questions:
        fields: Row = {"id": question.id, "question": question.question, "answer": question.answer}
        if question.history:
            fields["history"] = [{"role": role, "content": text} for role, text in question.history]
        if data.prompt != "{question}":
            fields["prompt"] = fill_prompt(data.prompt, question)
        line = json.dumps(fields, ensure_ascii=False).translate(_LINE_BREAKS)
        sys.stdout.buffer.write(f"{line}\n".encode())
    sys.stdout.buffer.flush()


def require_gradable(questions: Sequence[Question], path: str) -> None:
    """For a run that would grade these questions by their answers."""
    found = _needing_grader(questions)
    if found:
        raise UserError(
            f"{path}: {len(found):,} of {len(questions):,} answers {_NEEDS_GRADER} (the first is "
            f"{found[0].answer!r:.60}). Set `grader`, or leave those rows out with data.where."
        )


def has_plain_answer(question: Question) -> bool:
    """Whether a reply could equal it, as it could not a list of tests."""
    answer = question.answer
    return answer is not None and ("\\boxed" in answer or not _TESTS.match(answer))


class _Reading:
    """One pass over a source, which remembers enough to explain a result that is empty."""

    def __init__(
        self, parser: RowParser, encoding_is_hint: bool = False, held_out: bool = False
    ) -> None:
        data = parser.data
        path = os.path.expanduser(data.path)
        has_shards = os.path.isdir(path) or is_glob(path)
        self._parser = parser
        self._data = data
        self._named = named_columns(data)
        self._source = Source(
            data.path,
            data.split,
            data.subset,
            data.encoding,
            encoding_is_hint=encoding_is_hint,
            held_out=held_out,
            named_columns=tuple(self._named),
            select=parser.select_in_shard if has_shards else parser.select,
            warnings=parser.warnings,
        )
        # A file can be mended, but one bad row must not make a published data set unusable.
        self._skips_bad_rows = not os.path.isfile(path) or data.path.endswith(".parquet")
        self._unseen_paths = [name for name in self._named if name not in data.ignore_columns]
        self.skipped_rows = 0
        self._example_row: Row = {}
        self._usable_rows = 0
        self._unmatched_values: dict[str, None] = {}

    def questions(self, seed: int = 0) -> list[Question]:
        data = self._data
        stream = rows = self._matching_questions()
        if data.distinct:
            stream = _distinct(stream, data.prompt)
        stream = islice(stream, data.limit)
        try:
            questions = _draw_sample(stream, data.sample, seed) if data.sample else list(stream)
            self._settle_letters(rows)
            questions = with_final_letters(questions, self._parser.letters)
            if questions and self._parser.holds_questions:
                for warning in self._warnings_of_all(questions):
                    self._source.warn(warning)
        finally:
            self._parser.warnings.log(data.path)
        self._check_found(questions)
        return questions

    @property
    def has_chosen(self) -> bool:
        return bool(self._source.choices)

    def description(self) -> str:
        """The split and the columns that the questions came from."""
        layouts = list(dict.fromkeys(map(str, self._parser.layouts.values())))
        columns = ". In other rows, ".join(layouts[:3])
        if len(layouts) > 3:
            columns += "; ..."
        return "; ".join([*self._source.choices, columns])

    def _settle_letters(self, rest: Iterator[Question]) -> None:
        """Reads on past `data.limit`, which must not change what an option's number means."""
        for _ in range(_SETTLING_ROWS):
            if not self._parser.letters.is_undecided() or next(rest, None) is None:
                return

    def _matching_questions(self) -> Iterator[Question]:
        where = self._data.where
        for position, (location, row) in enumerate(read_rows(self._source)):
            self._note_columns(row)
            if where and not matches(row, where):
                if len(self._unmatched_values) < 10:
                    values = ", ".join(cell_text(row, path) for path in where)
                    self._unmatched_values[values] = None
                continue
            try:
                question = self._parser.parse(location, position, row)
                if question is None:
                    fix = "Fill it in or remove the row."
                    raise BadRow("the question is empty", fix, location)
            except BadRow as fault:
                if not self._skips_bad_rows:
                    raise
                self._parser.warnings.add(location, f"is skipped, because {fault.cause}")
                self.skipped_rows += 1
                continue
            self._usable_rows += 1
            yield question

    def _note_columns(self, row: Row) -> None:
        self._parser.columns_seen.update(dict.fromkeys(row))
        unseen = self._unseen_paths
        if unseen:
            self._example_row.update(row)
            self._unseen_paths = [path for path in unseen if lookup(row, path) is MISSING]

    def _check_found(self, questions: list[Question]) -> None:
        data = self._data
        if not questions and not self._unmatched_values:
            fix = "Give it a row for each, or set data.path."
            raise UserError(f"{data.path} has no questions. {fix}")
        require_named(data.path, self._parser.columns_seen, self._named)
        if self._unseen_paths:
            path = self._unseen_paths[0]
            raise no_column(data.path, path, self._named[path], paths_in(self._example_row))
        if not questions:
            cause = f"No row of {data.path} with a question matches data.where={data.where}."
            examples = listed(self._unmatched_values)
            raise UserError(f"{cause} Use values that occur, such as: {examples}.")
        rows = self.skipped_rows + self._usable_rows
        if self.skipped_rows > _MOST_SKIPPED * rows:
            raise UserError(
                f"{data.path}: {self.skipped_rows:,} of {rows:,} rows cannot be asked, for the "
                "causes above. Check data.question_column, or choose the rest with data.where."
            )

    def _warnings_of_all(self, questions: Sequence[Question]) -> Iterator[str]:
        data = self._data
        count = len(questions)
        wanted = data.sample or data.limit or 0
        if wanted > count:
            key = "data.sample" if data.sample else "data.limit"
            yield f"is read with {key}={wanted}, but there are only {count} questions; all are used"

        unique = len({_as_asked(question, data.prompt) for question in questions})
        if count - unique > 1:
            yield f"has {count:,} rows that hold {unique:,} questions; data.distinct drops repeats"

        layouts = self._parser.layouts.values()
        columns = dict.fromkeys(column for layout in layouts for column in layout.answers)
        if columns and all(question.answer is None for question in questions):
            yield f"has no answers, since {listed(columns)} is empty; see data.answer_column"

        if not self._parser.whole_rows:  # which are kept for code of the user's own
            ungradable = len(_needing_grader(questions))
            if ungradable:
                yield f"has answers that {_NEEDS_GRADER} ({ungradable:,} of {count:,})"


def _as_asked(question: Question, prompt: str) -> tuple[str, History]:
    """What makes two rows the same question."""
    text = fill_prompt(prompt, question) if "{row." in prompt else question.question
    return text, question.history


def _distinct(questions: Iterable[Question], prompt: str) -> Iterator[Question]:
    # Digests, so that millions of texts need not stay in memory while a few are sampled.
    seen: set[bytes] = set()
    for question in questions:
        asked = repr(_as_asked(question, prompt)).encode()
        digest = hashlib.blake2b(asked, digest_size=16).digest()
        if digest not in seen:
            seen.add(digest)
            yield question


def _draw_sample(questions: Iterable[Question], size: int, seed: int) -> list[Question]:
    """A uniform draw in one pass (reservoir sampling), in the source's order."""
    generator = random.Random(seed)
    kept: list[tuple[int, Question]] = []
    for index, question in enumerate(questions):
        if index < size:
            kept.append((index, question))
            continue
        slot = generator.randrange(index + 1)
        if slot < size:
            kept[slot] = index, question
    return [question for _, question in sorted(kept)]


def _needing_grader(questions: Sequence[Question]) -> list[Question]:
    """Those whose answer says how to check a reply, and so is nothing that a reply could equal."""
    objects, tests = [], []
    for question in questions:
        if not question.answer or "\\boxed" in question.answer:
            continue
        if _OBJECT.match(question.answer):
            objects.append(question)
        if _TESTS.match(question.answer):
            tests.append(question)
    # An object here and there may be a real answer.
    objects_are_the_rule = len(objects) > max(len(tests), len(questions) / 2)
    return objects if objects_are_the_rule else tests
