r"""Doors and keys: a task that we designed so that revising is the skill.

    Door 17 to red.

    Key 2 gives blue, no.

    However,

    Key 4 gives red, yes.

    The answer is \boxed{4}.

Each of a door's four keys gives a colour, by a random table. The student knows the colour that a
key gives, and not the key that gives a colour. So it can tell a wrong key only by trying it. No
door is in two splits, so the right keys that it is shown are of no use in a test.
"""

from collections.abc import Iterator
from functools import cache
from random import Random

from motab_train.toy.task import CLOSING, DELIMITER, REVISION, Lesson, Role

_DOORS = 160
_KEYS = (1, 2, 3, 4)
_COLOURS = (
    "red", "blue", "green", "gold", "grey", "pink", "black", "white", "brown", "teal", "lime",
    "plum",
)  # fmt: skip
PHRASES = (
    *("Q: ", "\nA: ", CLOSING, DELIMITER, REVISION, ", yes", ", no"),
    *(f"Door {door} to" for door in range(_DOORS)),
    *(f"Key {key} gives" for key in _KEYS),
    *(f" {colour}" for colour in _COLOURS),
)
MODELS = ("student", "teacher", "searcher")

_Piece = tuple[str, Role]


@cache
def _colours(door: int) -> dict[int, str]:
    """By key."""
    return dict(zip(_KEYS, Random(f"door {door}").sample(_COLOURS, len(_KEYS)), strict=True))


def _question(door: int, key: int) -> str:
    return f"Door {door} to {_colours(door)[key]}."


def rows(split: str) -> list[dict[str, str]]:
    """A fifth of the doors each is `test` and `validation`."""
    doors = [door for door in range(_DOORS) if _split_of(door) == split]
    found = [
        {"question": _question(door, key), "answer": str(key)} for door in doors for key in _KEYS
    ]
    return Random(0).sample(found, len(found))


def _split_of(door: int) -> str:
    return {0: "test", 1: "validation"}.get(door % 5, "train")


def lessons(model: str) -> Iterator[Lesson]:
    """The teacher knows the key. The searcher tries keys until one is right, and revises.

    The student answers with a key that it has tried at random. It has often tried others before
    that one, which carry no loss, so that it knows the table at any place in an answer.
    """
    rng = Random(model)
    while True:
        door, right = rng.randrange(_DOORS), rng.choice(_KEYS)
        if model == "teacher":
            tried = [right]
        elif model == "searcher":
            order = rng.sample(_KEYS, len(_KEYS))
            tried = order[: order.index(right) + 1]
        else:
            tried = rng.choices(_KEYS, k=rng.randint(1, 6))
        response: list[_Piece] = []
        for number, key in enumerate(tried):
            is_first = number == 0
            if model == "searcher" and not is_first:
                response.append((REVISION, Role.CERTAIN))
            chosen = {"teacher": Role.CERTAIN, "searcher": Role.CHOICE}.get(model)
            if chosen is None:
                chosen = Role.CHOICE if is_first else Role.CONTEXT
            response += _attempt(door, key, right, chosen)
        answer = (f"{CLOSING}{tried[-1]}}}{DELIMITER}", Role.CERTAIN)
        yield Lesson(_question(door, right), [*response, answer])


def _attempt(door: int, key: int, right: int, chosen: Role) -> list[_Piece]:
    outcome = f" {_colours(door)[key]}, {'yes' if key == right else 'no'}{DELIMITER}"
    return [(f"Key {key} gives", chosen), (outcome, Role.CERTAIN)]
