"""Loading what `eval.benchmarks` lists: NAME, NAME=FILE, or a question file."""

import json
import logging
import os
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from motab_train.config.settings import DataSettings, Recipe
from motab_train.data import Question, fill_prompt, require_gradable
from motab_train.data.backslashes import restored
from motab_train.data.cells import MISSING, Row, as_text, find_column, lookup
from motab_train.data.columns import listed
from motab_train.data.load import read_held_out
from motab_train.data.question import ROW_FIELD
from motab_train.data.rows import Source
from motab_train.data.sources import HUB_PREFIX, read_rows
from motab_train.errors import Unavailable, UserError, nearest
from motab_train.evaluation.ifeval import IFEval, load_checker
from motab_train.evaluation.scoring import Benchmark, Item, MultipleChoice, QuestionFile
from motab_train.grading.grader import Grader
from motab_train.utils.hub import HubBusy

log = logging.getLogger(__name__)

MATHS_REQUEST = r"Please reason step by step, and put your final answer within \boxed{}."
_CHOICE_REQUEST = r"Please reason step by step, and put the letter of your choice within \boxed{}."
_LETTERS = "ABCD"


@dataclass(frozen=True)
class _BenchmarkRow:
    """A row of a named benchmark, whose columns are known."""

    location: str
    position: int
    cells: Row

    def text(self, column: str) -> str:
        found = find_column(self.cells, column)
        text = as_text(restored(self.cells[found])) if found else None
        if text:
            return text
        raise UserError(
            f"{self.location} has no '{column}'. Columns found: {listed(self.cells)}. "
            "Give it the columns that the benchmark has on the hub."
        )

    def id(self, column: str) -> str:
        return as_text(self.cells.get(column)) or str(self.position)


def _maths_item(row: _BenchmarkRow, seed: int) -> Item:
    problem = row.text("problem")
    return Item(row.id("id"), problem, f"{problem}\n\n{MATHS_REQUEST}", row.text("answer"))


def _math500_item(row: _BenchmarkRow, seed: int) -> Item:
    level = row.text("level").removeprefix("Level ")
    return replace(_maths_item(row, seed), id=row.id("unique_id"), group=f"level_{level}")


def _gpqa_item(row: _BenchmarkRow, seed: int) -> Item:
    question = row.text("Question").strip()
    columns = ["Correct Answer", *(f"Incorrect Answer {number}" for number in (1, 2, 3))]
    # Seeded by the question too, so that its order does not depend on the other rows.
    random.Random(f"{seed}:{question}").shuffle(columns)
    choices = "\n".join(
        f"({letter}) {row.text(column).strip()}"
        for letter, column in zip(_LETTERS, columns, strict=True)
    )
    prompt = f"{question}\n\n{choices}\n\n{_CHOICE_REQUEST}"
    return Item(row.id("Record ID"), question, prompt, _LETTERS[columns.index("Correct Answer")])


def _ifeval_item(row: _BenchmarkRow, seed: int) -> Item:
    prompt = row.text("prompt")
    try:
        # Through JSON, because rows give numbers as text and the checker needs numbers.
        names = json.loads(row.text("instruction_id_list"))
        arguments = json.loads(row.text("kwargs"))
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
    """Where a named benchmark lies on the hub, and how it is asked and judged."""

    repository: str
    split: str
    samples: int
    item: Callable[[_BenchmarkRow, int], Item]
    """Given a row and the recipe's seed."""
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
    spelling = "".join(char for char in typed.casefold() if char not in " _-'")
    return _SPELLINGS.get(spelling)


def name_of(entry: str) -> str:
    """What an entry of `eval.benchmarks` is called in the metrics. Its file need not exist."""
    return known_name(entry.partition("=")[0]) or Path(entry.removesuffix(".gz")).stem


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
    benchmarks = _load_available(entries, recipe, released_wording)
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        for benchmark in benchmarks:
            _warn_of_bad_golds(benchmark, grader)
    return benchmarks


def _load_available(
    entries: dict[str, str], recipe: Recipe, released_wording: bool
) -> list[Benchmark]:
    """`eval.skip_unavailable` may drop some, but neither the validation set nor all the others."""
    validation = name_of(recipe.eval.validation or "").casefold()
    benchmarks = []
    skipped: dict[str, Unavailable] = {}
    for name, entry in entries.items():
        try:
            benchmarks.append(load_benchmark(entry, recipe, released_wording))
        except Unavailable as error:
            if not recipe.eval.skip_unavailable or name == validation:
                raise
            skipped[name] = error
    if skipped and skipped.keys() == entries.keys() - {validation}:
        raise UserError(
            f"No benchmark is available ({', '.join(skipped)}), so the run would have no score. "
            "Run `motab-train fetch` where there is a network, or set eval.benchmarks=[] to go "
            f"without.\n{next(iter(skipped.values()))}"
        )
    for name, cause in skipped.items():
        log.warning("%s will NOT be evaluated (eval.skip_unavailable). %s", name, cause)
    return benchmarks


def load_benchmark(entry: str, recipe: Recipe, released_wording: bool = False) -> Benchmark:
    name, path, is_named = resolve_entry(entry)
    if is_named:
        return _load_named(name, path, recipe, released_wording)
    return _load_file(name, path, recipe)


def _warn_of_bad_golds(benchmark: Benchmark, grader: Grader) -> None:
    bad = benchmark.bad_golds(grader)
    if not bad:
        return
    log.warning(
        "%s: %d of %d gold answers cannot be parsed, so only the same text can match them. "
        "The first are: %s.",
        benchmark.name,
        len(bad),
        len(benchmark.items),
        ", ".join(f"question {item.id} ({item.answer!r:.60})" for item in bad[:5]),
    )


def resolve_entry(entry: str) -> tuple[str, str, bool]:
    """The entry's name, its path (empty for the hub), and whether it is a named benchmark."""
    typed, equals, path = entry.partition("=")
    is_named = bool(known_name(typed))
    path = os.path.expanduser(path.strip() if is_named else entry)
    if is_named and equals and not os.path.exists(path):
        raise UserError(f"eval.benchmarks: '{path}' does not exist. Check the path in {entry}.")
    # A bare word is never a folder, since it is more likely a misspelt name.
    is_folder = os.path.isdir(path) and os.sep in path
    if is_named or is_folder or os.path.isfile(path):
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
    rows = _local_rows(path, protocol, recipe) if path else _hub_rows(name, protocol, recipe)
    if not rows:
        raise UserError(f"{path or protocol.repository} has no rows. Give {name} a complete file.")
    items = tuple(
        protocol.item(_BenchmarkRow(location, position, cells), recipe.seed)
        for position, (location, cells) in enumerate(rows)
    )
    if protocol.kind is Benchmark and not released_wording:
        items = _in_training_wording(name, items, [cells for _, cells in rows], recipe.data.prompt)
    if recipe.data.system:
        items = tuple(replace(item, history=(("system", recipe.data.system),)) for item in items)
    return protocol.kind(name, recipe.eval.samples or protocol.samples, items)


def _local_rows(path: str, protocol: Protocol, recipe: Recipe) -> list[tuple[str, Row]]:
    source = _local_source(path, recipe)
    if not os.path.isfile(path):
        source = replace(source, split=protocol.split, subset=protocol.subset, split_is_hint=True)
    return list(islice(read_rows(source), recipe.eval.limit))


def _local_source(path: str, recipe: Recipe) -> Source:
    # `data.encoding` describes the training file, so it must not garble a benchmark in UTF-8.
    return Source(path, encoding=recipe.data.encoding, encoding_is_hint=True, held_out=True)


def _hub_rows(name: str, protocol: Protocol, recipe: Recipe) -> list[tuple[str, Row]]:
    source = Source(HUB_PREFIX + protocol.repository, protocol.split, protocol.subset)
    try:
        return list(islice(read_rows(source), recipe.eval.limit))
    except HubBusy:
        raise  # It will be there later, so `eval.skip_unavailable` must not drop it.
    except UserError as error:
        cause = f"Cannot fetch the benchmark {name}."
        if protocol.gated:
            page = f"https://huggingface.co/datasets/{protocol.repository}"
            cause += f" It is gated: accept its terms at {page}, then run `hf auth login`."
        fix = f"Without a network, list a local copy as {name}=FILE in eval.benchmarks."
        raise Unavailable(f"{cause} {fix}\n{error}") from error


def _in_training_wording(
    name: str, items: tuple[Item, ...], rows: list[Row], prompt: str
) -> tuple[Item, ...]:
    if prompt.strip() == "{question}":
        return items
    for column in ROW_FIELD.findall(prompt):
        if any(lookup(row, column) is MISSING for row in rows):
            log.warning(
                "%s has no column '%s' for data.prompt, so it asks with its own request: %s",
                name,
                column,
                MATHS_REQUEST,
            )
            return items
    return tuple(
        replace(item, prompt=fill_prompt(prompt, Question(item.id, item.question, row=row)))
        for item, row in zip(items, rows, strict=True)
    )


def _load_file(name: str, path: str, recipe: Recipe) -> Benchmark:
    _, first_row = next(read_rows(_local_source(path, recipe)), ("", {}))

    def if_present(column: str | None) -> str | None:
        # A held-out file may be laid out like the training data, but need not be.
        return column if column and lookup(first_row, column) is not MISSING else None

    data = DataSettings(
        path=path,
        encoding=recipe.data.encoding,
        question_column=if_present(recipe.data.question_column),
        answer_column=if_present(recipe.data.answer_column),
        options_column=if_present(recipe.data.options_column),
        answer_form=recipe.data.answer_form,
        ignore_columns=list(filter(if_present, recipe.data.ignore_columns)),
        prompt=recipe.data.prompt,
        system=recipe.data.system,
    )
    questions = read_held_out(data, whole_rows=bool(recipe.grader))[: recipe.eval.limit]
    if not recipe.grader:
        require_gradable(questions, path)
        _require_answers(questions, path)
    items = tuple(
        Item(
            question.id,
            question.question,
            fill_prompt(recipe.data.prompt, question),
            question.answer,
            history=question.history,
            row=question.row,
        )
        for question in questions
    )
    return QuestionFile(name, recipe.eval.samples or 1, items)


def _require_answers(questions: list[Question], path: str) -> None:
    missing = [question.id for question in questions if question.answer is None]
    if missing:
        raise UserError(
            f"{path}: {len(missing)} of {len(questions)} questions have no answer (the first is "
            f"'{missing[0]}'). A benchmark needs an `answer` or a `solution` in every row, "
            "unless you set `grader`."
        )
