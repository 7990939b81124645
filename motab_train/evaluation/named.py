"""The paper's benchmarks: where each is on the hub, its protocol, and how a row becomes an item."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from motab_train.errors import UserError
from motab_train.evaluation.ifeval import IFEval
from motab_train.evaluation.scoring import Benchmark, Item, MultipleChoice
from motab_train.questions.columns import find_column, listed
from motab_train.questions.values import as_text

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


def _name_of(entry: str) -> str:
    """What an entry of `eval.benchmarks` is called in the metrics. Its file need not exist."""
    return known_name(entry.partition("=")[0]) or Path(entry.removesuffix(".gz")).stem
