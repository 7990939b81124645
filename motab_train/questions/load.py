"""Selecting the questions: `where`, then `distinct`, then `limit`, then `sample`."""

import hashlib
import json
import logging
import os
import random
import sys
from collections.abc import Iterable, Iterator
from itertools import islice

from motab_train.config.settings import DataSettings, Recipe
from motab_train.errors import UserError
from motab_train.questions.columns import find_column, listed, named_columns, require_named
from motab_train.questions.parse import RowParser
from motab_train.questions.question import Question
from motab_train.questions.rows import Source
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
    parser = RowParser(data, prompts, whole_rows)
    columns_seen: dict[str, None] = {}
    stream = _matching(data, parser, columns_seen)
    if data.distinct:
        stream = _distinct(stream)
    stream = islice(stream, data.limit)
    questions = _sample(stream, data.sample, seed) if data.sample else list(stream)
    parser.log_notes()

    if not questions:
        raise UserError(f"{data.path} has no questions. Give it a row for each, or set data.path.")
    require_named(data.path, columns_seen, named_columns(data))
    key, asked = ("sample", data.sample) if data.sample else ("limit", data.limit)
    if asked and asked > len(questions):
        log.warning(
            "data.%s=%d, but there are only %d questions; all are used.", key, asked, len(questions)
        )
    log.info("Questions from %s: %d.", name or data.path, len(questions))
    return questions


def print_questions(data: DataSettings, seed: int = 0) -> None:
    """Writes JSON Lines to standard output, in UTF-8 whatever the locale."""
    questions = load_questions(data, seed)
    sys.stdout.flush()
    for question in questions:
        fields = {"id": question.id, "question": question.question, "answer": question.answer}
        line = json.dumps(fields, ensure_ascii=False)
        # Valid in JSON, but `str.splitlines` and some editors would break the line there.
        for character in "\x85\u2028\u2029":
            line = line.replace(character, f"\\u{ord(character):04x}")
        sys.stdout.buffer.write(f"{line}\n".encode())
    sys.stdout.buffer.flush()


def _matching(
    data: DataSettings, parser: RowParser, columns_seen: dict[str, None]
) -> Iterator[Question]:
    named = named_columns(data)
    source = Source(data.path, data.split, data.subset, data.encoding, tuple(named), parser.select)
    # A file can be mended, but one empty row must not make a published data set unusable.
    skip_empty = not os.path.isfile(os.path.expanduser(data.path)) or data.path.endswith(".parquet")
    values_seen: dict[str, None] = {}
    matched = False
    for position, (location, row) in enumerate(read_source(source)):
        columns_seen.update(dict.fromkeys(row))
        values = {name: as_text(row.get(find_column(row, name) or name)) for name in data.where}
        if any((values[name] or "") != wanted for name, wanted in data.where.items()):
            if len(values_seen) < 10:
                values_seen[", ".join(value or "" for value in values.values())] = None
            continue
        matched = True
        if question := parser.parse(location, position, row):
            yield question
        elif skip_empty:
            parser.note(location, "has an empty question and is skipped")
        else:
            raise UserError(f"{location}: the question is empty. Fill it in or remove the row.")
    if values_seen and not matched:
        require_named(data.path, columns_seen, named)
        raise UserError(
            f"No row of {data.path} matches data.where={data.where}. "
            f"Use values that occur, such as: {listed(values_seen)}."
        )


def _distinct(questions: Iterable[Question]) -> Iterator[Question]:
    # Digests, so that millions of texts need not stay in memory while a few are sampled.
    seen: set[bytes] = set()
    for question in questions:
        digest = hashlib.blake2b(question.question.encode(), digest_size=16).digest()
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
