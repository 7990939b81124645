"""Selecting the questions: `where`, then `distinct`, then `limit`, then `sample`."""

import hashlib
import json
import logging
import os
import random
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from motab_train.config.settings import DataSettings, Recipe
from motab_train.data.columns import listed, named_columns, no_column, require_named
from motab_train.data.folders import is_glob
from motab_train.data.parse import RowParser
from motab_train.data.paths import MISSING, lookup, paths_in
from motab_train.data.question import Question, fill_prompt
from motab_train.data.rows import BadRow, Row, Source
from motab_train.data.sources import read_source
from motab_train.data.warnings import as_asked
from motab_train.data.where import cell_text, matches
from motab_train.errors import UserError

log = logging.getLogger(__name__)
# Valid in JSON, but `str.splitlines` and some editors would break the line there.
_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}


def recipe_questions(recipe: Recipe, name: str | None = None) -> list[Question]:
    """The training questions, with the columns that the recipe's prompts and code may need."""
    teachers = recipe.teacher, *recipe.teachers.values()
    prompts = [teacher.prompt for teacher in teachers if teacher.prompt]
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
    """`prompts` are templates beside `data.prompt`; `name` is shown for a file that we made."""
    questions, how = read_questions(RowParser(data, prompts, whole_rows), seed)
    log.info("Questions: %s from %s.", f"{len(questions):,}", name or f"{data.path} ({how})")
    return questions


def read_questions(parser: RowParser, seed: int = 0) -> tuple[list[Question], str]:
    """The questions, and the split and columns that they came from. Logs only warnings."""
    data, named = parser.data, named_columns(parser.data)
    path = os.path.expanduser(data.path)
    select = parser.select_in_shard if os.path.isdir(path) or is_glob(path) else parser.select
    request = data.path, data.split, data.subset, data.encoding, tuple(named), select
    source = Source(*request, _notes=parser._notes)
    unseen = {path: key for path, key in named.items() if path not in data.ignore_columns}
    example: Row = {}
    values_seen: dict[str, None] = {}

    def rows() -> Iterator[tuple[str, int, Row]]:
        for position, (location, row) in enumerate(read_source(source)):
            parser.columns_seen.update(dict.fromkeys(row))
            if unseen:
                example.update(row)
                for found in [path for path in unseen if lookup(row, path) is not MISSING]:
                    del unseen[found]
            if not data.where or matches(row, data.where):
                yield location, position, row
            elif len(values_seen) < 10:
                values_seen[", ".join(cell_text(row, path) for path in data.where)] = None

    stream = _parsed(rows(), parser)
    stream = islice(_distinct(stream, data.prompt) if data.distinct else stream, data.limit)
    try:
        questions = _sample(stream, data.sample, seed) if data.sample else list(stream)
        if questions := parser.letters.settle(questions):
            parser._note_all(questions)
    finally:
        parser.log_notes()
    if questions or values_seen:
        require_named(data.path, parser.columns_seen, named)
        for path, key in unseen.items():
            raise no_column(data.path, path, key, paths_in(example))
    if values_seen and not questions:
        cause = f"No row of {data.path} with a question matches data.where={data.where}."
        raise UserError(f"{cause} Use values that occur, such as: {listed(values_seen)}.")
    if not questions:
        raise UserError(f"{data.path} has no questions. Give it a row for each, or set data.path.")
    layouts = list(parser.layouts)
    how = [*source.choices, ". In other rows, ".join(layouts[:3]) + "; ..." * (len(layouts) > 3)]
    return questions, "; ".join(how)


def print_questions(data: DataSettings, seed: int = 0, *, name: str | None = None) -> None:
    """Writes JSON Lines to standard output, in UTF-8 whatever the locale."""
    questions = load_questions(data, seed, name=name)
    sys.stdout.flush()
    for question in questions:
        fields: dict[str, Any] = {f: getattr(question, f) for f in ("id", "question", "answer")}
        if question.history:
            fields["history"] = [{"role": role, "content": text} for role, text in question.history]
        if data.prompt != "{question}":
            fields["prompt"] = fill_prompt(data.prompt, question)
        line = json.dumps(fields, ensure_ascii=False).translate(_LINE_BREAKS)
        sys.stdout.buffer.write(f"{line}\n".encode())
    sys.stdout.buffer.flush()


def _parsed(rows: Iterable[tuple[str, int, Row]], parser: RowParser) -> Iterator[Question]:
    # A file can be mended, but one bad row must not make a published data set unusable.
    path = parser.data.path
    published = not os.path.isfile(os.path.expanduser(path)) or path.endswith(".parquet")
    for location, position, row in rows:
        try:
            if (question := parser.parse(location, position, row)) is None:
                raise BadRow("the question is empty", "Fill it in or remove the row.", location)
            yield question
        except BadRow as fault:
            if not published:
                raise
            parser.note(location, f"is skipped, because {fault.cause}")


def _distinct(questions: Iterable[Question], prompt: str) -> Iterator[Question]:
    # Digests, so that millions of texts need not stay in memory while a few are sampled.
    seen: set[bytes] = set()
    for question in questions:
        digest = hashlib.blake2b(repr(as_asked(question, prompt)).encode(), digest_size=16).digest()
        if digest not in seen:
            seen.add(digest)
            yield question


def _sample(questions: Iterable[Question], size: int, seed: int) -> list[Question]:
    """A uniform draw in one pass (reservoir sampling), in the source's order."""
    generator = random.Random(seed)
    kept: list[tuple[int, Question]] = []
    for index, question in enumerate(questions):
        if index < size:
            kept.append((index, question))
        elif (slot := generator.randrange(index + 1)) < size:
            kept[slot] = index, question
    return [question for _, question in sorted(kept)]
