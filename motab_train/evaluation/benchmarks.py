"""Loading what `eval.benchmarks` lists: NAME, NAME=FILE, or a question file."""

import json
import logging
import os
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from motab_train.config.settings import DataSettings, Recipe
from motab_train.data import Question, fill_prompt, read_rows, require_gradable
from motab_train.data.columns import find_column, listed
from motab_train.data.load import read_questions
from motab_train.data.parse import RowParser
from motab_train.data.paths import MISSING, lookup
from motab_train.data.question import ROW_FIELD
from motab_train.data.rows import Source
from motab_train.data.sources import read_source
from motab_train.data.values import as_text
from motab_train.errors import Unavailable, UserError, nearest
from motab_train.evaluation.ifeval import IFEval, load_checker
from motab_train.evaluation.scoring import Benchmark, Item, MultipleChoice, QuestionFile
from motab_train.grading.grader import Grader
from motab_train.utils.hub import HubBusy

MATHS_REQUEST = r"Please reason step by step, and put your final answer within \boxed{}."
CHOICE_REQUEST = r"Please reason step by step, and put the letter of your choice within \boxed{}."
LETTERS = "ABCD"


@dataclass(frozen=True)
class Row:
    location: str
    position: int
    cells: dict[str, Any]

    def text(self, column: str) -> str:
        found = find_column(self.cells, column)
        if text := as_text(self.cells[found]) if found else None:
            return text
        raise UserError(
            f"{self.location} has no '{column}'. Columns found: {listed(self.cells)}. "
            "Give it the columns that the benchmark has on the hub."
        )

    def id(self, column: str) -> str:
        return as_text(self.cells.get(column)) or str(self.position)


def _maths_item(row: Row, seed: int) -> Item:
    problem = row.text("problem")
    return Item(row.id("id"), problem, f"{problem}\n\n{MATHS_REQUEST}", row.text("answer"))


def _math500_item(row: Row, seed: int) -> Item:
    level = row.text("level").removeprefix("Level ")
    return replace(_maths_item(row, seed), id=row.id("unique_id"), group=f"level_{level}")


def _gpqa_item(row: Row, seed: int) -> Item:
    question = row.text("Question").strip()
    columns = ["Correct Answer", *(f"Incorrect Answer {number}" for number in (1, 2, 3))]
    # Seeded by the question too, so that its order does not depend on the other rows.
    random.Random(f"{seed}:{question}").shuffle(columns)
    choices = "\n".join(
        f"({letter}) {row.text(column).strip()}"
        for letter, column in zip(LETTERS, columns, strict=True)
    )
    prompt = f"{question}\n\n{choices}\n\n{CHOICE_REQUEST}"
    return Item(row.id("Record ID"), question, prompt, LETTERS[columns.index("Correct Answer")])


def _ifeval_item(row: Row, seed: int) -> Item:
    prompt = row.text("prompt")
    try:
        # Through JSON, because rows give numbers as text and the checker needs numbers.
        names, arguments = (json.loads(row.text(c)) for c in ("instruction_id_list", "kwargs"))
        instructions = tuple(zip(names, map(dict, arguments), strict=True))
    except (TypeError, ValueError):
        instructions = ()
    if not instructions:
        raise UserError(
            f"{row.location}: instruction_id_list and kwargs must be lists of one length, "
            "with a name and an object for each instruction."
        )
    return Item(row.id("key"), prompt, prompt, None, instructions=instructions)


@dataclass(frozen=True)
class Protocol:
    repository: str
    split: str
    samples: int
    item: Callable[[Row, int], Item]
    kind: type[Benchmark] = Benchmark
    subset: str | None = None
    gated: bool = False


PROTOCOLS = {
    "aime24": Protocol("HuggingFaceH4/aime_2024", "train", 8, _maths_item),
    "aime25": Protocol("math-ai/aime25", "test", 8, _maths_item),
    "math500": Protocol("HuggingFaceH4/MATH-500", "test", 1, _math500_item),
    "gpqa_diamond": Protocol(
        "Idavidrein/gpqa", "train", 8, _gpqa_item, MultipleChoice, "gpqa_diamond", gated=True
    ),
    "ifeval": Protocol("google/IFEval", "train", 1, _ifeval_item, IFEval),
}
_SPELLINGS = {name.replace("_", ""): name for name in PROTOCOLS} | {
    "aime2024": "aime24",
    "aime2025": "aime25",
    "gpqa": "gpqa_diamond",
    "gpqad": "gpqa_diamond",
}


def known_name(typed: str) -> str | None:
    """The key of PROTOCOLS that `typed` is a spelling of."""
    return _SPELLINGS.get("".join(c for c in typed.casefold() if c not in " _-'"))


def name_of(entry: str) -> str:
    """What an entry of `eval.benchmarks` is called in the metrics. Its file need not exist."""
    return known_name(entry.partition("=")[0]) or Path(entry.removesuffix(".gz")).stem


logger = logging.getLogger(__name__)


def load_benchmarks(recipe: Recipe, released_wording: bool = False) -> list[Benchmark]:
    """Loads all of `eval.benchmarks`, and warns of gold answers that cannot be parsed.

    `released_wording` keeps the standard request for the maths benchmarks, whatever `data.prompt`
    is, so that a run that began with it compares like with like.
    """
    entries: dict[str, str] = {}
    for entry in recipe.eval.benchmarks:
        # Names become file names, and some file systems ignore case.
        name = resolve_entry(entry)[0].casefold()
        if name in entries:
            raise UserError(
                f"eval.benchmarks has two benchmarks named '{name}': {entries[name]} and {entry}. "
                "Remove one, or rename a file."
            )
        entries[name] = entry
    benchmarks = []
    for name, entry in entries.items():
        try:
            benchmarks.append(load_benchmark(entry, recipe, released_wording))
        except Unavailable as error:
            if not recipe.eval.skip_unavailable:
                raise
            logger.warning("%s will NOT be evaluated (eval.skip_unavailable). %s", name, error)
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        for benchmark in benchmarks:
            if bad := benchmark.bad_golds(grader):
                logger.warning(
                    "%s: %d of %d gold answers cannot be parsed, so only the same text can match "
                    "them. The first are: %s.",
                    benchmark.name,
                    len(bad),
                    len(benchmark.items),
                    ", ".join(f"question {item.id} ({item.answer!r:.60})" for item in bad[:5]),
                )
    return benchmarks


def load_benchmark(name: str, recipe: Recipe, released_wording: bool = False) -> Benchmark:
    name, path, is_named = resolve_entry(name)
    if not is_named:
        return _load_file(name, path, recipe)
    return _load_named(name, path, recipe, released_wording)


def overlap(questions: Iterable[Question], benchmark: Benchmark) -> list[str]:
    """Ids of the questions that are also in the benchmark, whatever their spacing and case."""

    def plain(text: str) -> str:
        return "".join(text.casefold().split())

    held_out = {plain(item.question) for item in benchmark.items}
    return [question.id for question in questions if plain(question.question) in held_out]


def resolve_entry(entry: str) -> tuple[str, str, bool]:
    """The entry's name, its path (empty for the hub), and whether it is a named benchmark."""
    typed, equals, path = entry.partition("=")
    is_named = bool(known_name(typed))
    path = os.path.expanduser(path.strip() if is_named else entry)
    if is_named and equals and not os.path.exists(path):
        raise UserError(f"eval.benchmarks: '{path}' does not exist. Check the path in {entry}.")
    if is_named or os.path.isfile(path) or (os.path.isdir(path) and os.sep in path):
        return name_of(entry), path, is_named
    if os.sep in typed or Path(typed).suffix:
        raise UserError(f"eval.benchmarks: {entry} is not a file. Check the path.")
    raise UserError(
        f"eval.benchmarks: '{typed}' is neither a benchmark nor a file. "
        f"{nearest(typed.casefold(), PROTOCOLS)} The benchmarks are {', '.join(PROTOCOLS)}."
    )


def _load_named(name: str, path: str, recipe: Recipe, released_wording: bool) -> Benchmark:
    protocol = PROTOCOLS[name]
    if protocol.kind is IFEval and not path:
        load_checker()  # Without it, nothing need be fetched.
    if os.path.isfile(path):
        source = read_rows(path)
    elif path:
        source = read_source(Source(path, protocol.split, protocol.subset, only_hints=True))
    else:
        source = read_rows(f"hf://datasets/{protocol.repository}", protocol.split, protocol.subset)
    try:
        rows = list(islice(source, recipe.eval.limit))
    except UserError as error:
        if path or isinstance(error, HubBusy):
            raise
        gate = (
            f" It is gated: accept its terms at https://huggingface.co/datasets/"
            f"{protocol.repository}, then run `hf auth login`."
        )
        raise Unavailable(
            f"Cannot fetch the benchmark {name}.{gate if protocol.gated else ''} Without a "
            f"network, list a local copy as {name}=FILE in eval.benchmarks.\n{error}"
        ) from error
    if not rows:
        raise UserError(f"{path or protocol.repository} has no rows. Give {name} a complete file.")
    items = tuple(
        protocol.item(Row(location, position, cells), recipe.seed)
        for position, (location, cells) in enumerate(rows)
    )
    if protocol.kind is Benchmark and not released_wording:
        items = _in_training_wording(name, items, [cells for _, cells in rows], recipe.data.prompt)
    if recipe.data.system:
        items = tuple(replace(item, history=(("system", recipe.data.system),)) for item in items)
    return protocol.kind(name, recipe.eval.samples or protocol.samples, items)


def _in_training_wording(
    name: str, items: tuple[Item, ...], rows: list[dict[str, Any]], prompt: str
) -> tuple[Item, ...]:
    if prompt.strip() == "{question}":
        return items
    for column in ROW_FIELD.findall(prompt):
        if any(lookup(row, column) is MISSING for row in rows):
            logger.warning(
                "%s has no column '%s' for data.prompt, so it asks with its own request: %s",
                *(name, column, MATHS_REQUEST),
            )
            return items
    return tuple(
        replace(item, prompt=fill_prompt(prompt, Question(item.id, item.question, row=row)))
        for item, row in zip(items, rows, strict=True)
    )


def _load_file(name: str, path: str, recipe: Recipe) -> Benchmark:
    _, first_row = next(iter(read_rows(path)), ("", {}))

    def if_present(column: str | None) -> str | None:
        # A held-out file may be laid out like the training data, but need not be.
        return column if column and lookup(first_row, column) is not MISSING else None

    data = DataSettings(
        path=path,
        question_column=if_present(recipe.data.question_column),
        answer_column=if_present(recipe.data.answer_column),
        options_column=if_present(recipe.data.options_column),
        answer_form=recipe.data.answer_form,
        ignore_columns=list(filter(if_present, recipe.data.ignore_columns)),
        prompt=recipe.data.prompt,
        system=recipe.data.system,
    )
    questions, _ = read_questions(RowParser(data, whole_rows=bool(recipe.grader)))
    questions = questions[: recipe.eval.limit]
    if not recipe.grader:
        require_gradable(questions, path)
    missing = [question.id for question in questions if question.answer is None]
    if missing and not recipe.grader:
        raise UserError(
            f"{path}: {len(missing)} of {len(questions)} questions have no answer (the first is "
            f"'{missing[0]}'). A benchmark needs an `answer` or a `solution` in every row, "
            "unless you set `grader`."
        )
    items = tuple(
        Item(
            q.id,
            q.question,
            fill_prompt(recipe.data.prompt, q),
            q.answer,
            history=q.history,
            row=q.row,
        )
        for q in questions
    )
    return QuestionFile(name, recipe.eval.samples or 1, items)
