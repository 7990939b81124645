"""Short word problems of two arithmetic steps, for real chat models that are small."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from random import Random

from motab_train.toy.task import split_of

_SIZES = {"train": 4000, "validation": 200, "test": 200}

NAMES = ("Ann", "Ben", "Dan", "Eva", "Kim", "Leo", "Max", "Mia", "Sam", "Tom", "Zoe", "Amy")
THINGS = ("apples", "books", "cards", "coins", "eggs", "pens", "shells", "stamps", "toys", "cups")
# Each has its text, the ranges of a, b and c, and its answer.
_KINDS: tuple[tuple[str, tuple[tuple[int, int], ...], Callable[[int, int, int], int]], ...] = (
    (
        "{name} has {a} {things}, buys {b} more and gives away {c}. How many are left?",
        ((10, 30), (2, 15), (2, 9)),
        lambda a, b, c: a + b - c,
    ),
    (
        "{name} has {a} {things}, loses {b} and then finds {c}. How many are there now?",
        ((10, 30), (2, 9), (2, 15)),
        lambda a, b, c: a - b + c,
    ),
    (
        "{name} has {a} boxes of {b} {things} and gets {c} more {things}. How many in all?",
        ((2, 9), (2, 9), (2, 15)),
        lambda a, b, c: a * b + c,
    ),
    (
        "{name} buys {a} bags of {b} {things} and sells {c} {things}. How many are left?",
        ((3, 9), (4, 9), (2, 11)),
        lambda a, b, c: a * b - c,
    ),
    (
        "{name} has {a} {things}, sells {b} and then loses {c}. How many are left?",
        ((20, 40), (2, 9), (2, 9)),
        lambda a, b, c: a - b - c,
    ),
    (
        "{name} has ${a} and buys {b} {things} for ${c} each. How much money is left?",
        ((30, 50), (2, 5), (2, 5)),
        lambda a, b, c: a - b * c,
    ),
)


@dataclass(frozen=True)
class WordProblem:
    question: str
    answer: int


def word_problems(split: str) -> Iterator[WordProblem]:
    """Distinct problems. A kind with its numbers is in one split, whoever and whatever it names."""
    rng = Random(f"words {split}")
    seen = set()
    while True:
        text, ranges, solve = rng.choice(_KINDS)
        a, b, c = (rng.randint(*limits) for limits in ranges)
        question = text.format(name=rng.choice(NAMES), things=rng.choice(THINGS), a=a, b=b, c=c)
        if split_of(f"{text} {a} {b} {c}") == split and question not in seen:
            seen.add(question)
            yield WordProblem(question, solve(a, b, c))


def rows(split: str) -> list[dict[str, object]]:
    return [asdict(problem) for problem in islice(word_problems(split), _SIZES[split])]
