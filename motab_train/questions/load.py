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
from motab_train.errors import UserError
from motab_train.questions.columns import listed, named_columns, no_column, require_named
from motab_train.questions.folders import is_glob
from motab_train.questions.parse import RowParser
from motab_train.questions.paths import MISSING, lookup, paths_in
from motab_train.questions.question import Question, fill_prompt
from motab_train.questions.rows import BadRow, Row, Source
from motab_train.questions.sources import read_source
from motab_train.questions.values import as_text

log = logging.getLogger(__name__)


def recipe_questions(recipe: Recipe, name: str | None = None) -> list[Question]:
    """The training questions, with the columns that the recipe's prompts and grader need."""
    prompts = [recipe.teacher.prompt] if recipe.teacher.prompt else []
    whole = bool(recipe.grader)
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
    source = name or f"{data.path} ({how})"
    log.info("Questions: %s from %s.", f"{len(questions):,}", source)
    return questions


def read_questions(parser: RowParser, seed: int = 0) -> tuple[list[Question], str]:
    """The questions, and the split and columns that they came from. Logs only warnings."""
    data = parser.data
    named = named_columns(data)
    path = os.path.expanduser(data.path)
    select = parser.select_in_shard if os.path.isdir(path) or is_glob(path) else parser.select
    source = Source(data.path, data.split, data.subset, data.encoding, tuple(named), select)
    unseen = {path: named[path] for path in named if "." in path}
    example: Row = {}

    def rows() -> Iterator[tuple[str, Row]]:
        for location, row in read_source(source):
            parser.columns_seen.update(dict.fromkeys(row))
            if unseen:
                example.update(row)
                for found in [path for path in unseen if lookup(row, path) is not MISSING]:
                    del unseen[found]
            yield location, row

    def check_named() -> None:
        require_named(data.path, parser.columns_seen, named)
        for path, key in unseen.items():
            if path not in data.ignore_columns:
                raise no_column(data.path, path, key, paths_in(example))

    values_seen: dict[str, None] = {}
    stream = _parsed(_matching(rows(), data.where, values_seen), parser)
    if data.distinct:
        stream = _distinct(stream)
    stream = islice(stream, data.limit)
    questions = _sample(stream, data.sample, seed) if data.sample else list(stream)
    questions = parser.letters.settle(questions)
    parser.log_notes()

    if questions or values_seen:
        check_named()
    if not questions:
        raise _no_questions(data, values_seen)
    key, asked = ("sample", data.sample) if data.sample else ("limit", data.limit)
    if asked and asked > len(questions):
        log.warning(
            "data.%s=%d, but there are only %d questions; all are used.", key, asked, len(questions)
        )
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
        line = json.dumps(fields, ensure_ascii=False)
        # Valid in JSON, but `str.splitlines` and some editors would break the line there.
        for character in "\x85\u2028\u2029":
            line = line.replace(character, f"\\u{ord(character):04x}")
        sys.stdout.buffer.write(f"{line}\n".encode())
    sys.stdout.buffer.flush()


def _no_questions(data: DataSettings, values_seen: dict[str, None]) -> UserError:
    if values_seen:
        return UserError(
            f"No row of {data.path} with a question matches data.where={data.where}. "
            f"Use values that occur, such as: {listed(values_seen)}."
        )
    return UserError(f"{data.path} has no questions. Give it a row for each, or set data.path.")


def _matching(
    rows: Iterable[tuple[str, Row]], where: dict[str, str], values_seen: dict[str, None]
) -> Iterator[tuple[str, int, Row]]:
    wanted = list(where.values())
    for position, (location, row) in enumerate(rows):
        cells = (lookup(row, path) for path in where)
        values = ["" if cell is MISSING else as_text(cell) or "" for cell in cells]
        if values == wanted:
            yield location, position, row
        elif len(values_seen) < 10:
            values_seen[", ".join(values)] = None


def _parsed(rows: Iterable[tuple[str, int, Row]], parser: RowParser) -> Iterator[Question]:
    # A file can be mended, but one bad row must not make a published data set unusable.
    path = parser.data.path
    published = not os.path.isfile(os.path.expanduser(path)) or path.endswith(".parquet")
    for location, position, row in rows:
        try:
            question = parser.parse(location, position, row)
        except BadRow as fault:
            if not published:
                raise
            parser.note(location, f"is skipped, because {fault.cause}")
            continue
        if question:
            yield question
        elif published:
            parser.note(location, "has an empty question and is skipped")
        else:
            raise UserError(f"{location}: the question is empty. Fill it in or remove the row.")


def _distinct(questions: Iterable[Question]) -> Iterator[Question]:
    # Digests, so that millions of texts need not stay in memory while a few are sampled.
    seen: set[bytes] = set()
    for question in questions:
        asked = question.question + (repr(question.history) if question.history else "")
        digest = hashlib.blake2b(asked.encode(), digest_size=16).digest()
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
