r"""Walks through one maze: a task on which each part of the method makes a difference.

    From c2 to c7.

    d2 from c2.

    d3 from d2.

Several routes are shortest, and a step opens with its choice, so H varies. The student heads
straight for the goal, so a wrong turn is a legal move, and shows only when it later walks through
a wall. The teacher's own walks never enter such a pocket.
"""

import re
import zlib
from collections.abc import Mapping
from functools import cache
from itertools import pairwise, permutations
from random import Random
from typing import Any

from motab_train.toy.task import DELIMITER, REVISION

PLAN = (
    ".........",
    ".#####.#.",
    ".....#.#.",
    ".....#...",
    ".#.###.#.",
    ".#.....#.",
    ".####.##.",
    ".........",
)
Cell = tuple[int, int]
CELLS = [(row, column) for row in range(len(PLAN)) for column in range(len(PLAN[0]))]
OPEN = [cell for cell in CELLS if PLAN[cell[0]][cell[1]] == "."]
NAMES = {cell: f"{chr(ord('a') + cell[0])}{cell[1] + 1}" for cell in CELLS}
PHRASES = (
    *("Q: ", "\nA: ", "From ", DELIMITER, REVISION),
    *NAMES.values(),
    *(f" {word} {name}" for word in ("to", "from") for name in NAMES.values()),
)
WRONG_TURNS = 0.08  # the teacher's probability for all the legal moves that lead away
_CELL_NAMED = {name: cell for cell, name in NAMES.items()}


def neighbours(cell: Cell) -> list[Cell]:
    """Walls included."""
    row, column = cell
    around = (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)
    return [other for other in around if other in NAMES]


@cache
def distances(goal: Cell) -> dict[Cell, int]:
    found, queue = {goal: 0}, [goal]
    for cell in queue:
        for other in neighbours(cell):
            if other in OPEN and other not in found:
                found[other] = found[cell] + 1
                queue.append(other)
    return found


def _crow(cell: Cell, goal: Cell) -> int:
    return abs(cell[0] - goal[0]) + abs(cell[1] - goal[1])


def teacher_moves(cell: Cell, goal: Cell) -> dict[Cell, float]:
    far = distances(goal)
    legal = [other for other in neighbours(cell) if other in far]
    best = [other for other in legal if far[other] == min(far[move] for move in legal)]
    slip = WRONG_TURNS * (len(best) < len(legal))
    return {
        m: (1 - slip) / len(best) if m in best else slip / (len(legal) - len(best)) for m in legal
    }


def student_moves(cell: Cell, goal: Cell) -> dict[Cell, float]:
    nearer = [other for other in neighbours(cell) if _crow(other, goal) < _crow(cell, goal)]
    moves = [other for other in nearer if other in OPEN] or nearer
    return dict.fromkeys(moves, 1 / len(moves))


def question(start: Cell, goal: Cell) -> str:
    return f"From {NAMES[start]} to {NAMES[goal]}."


def rows(split: str) -> list[dict[str, Any]]:
    """Every pair of open cells at least five moves apart is in one split."""
    texts = [question(a, b) for a, b in permutations(OPEN, 2) if distances(b)[a] >= 5]
    names = {0: "test", 1: "validation"}
    own = [text for text in texts if names.get(zlib.crc32(text.encode()) % 5, "train") == split]
    return [{"question": text} for text in Random(0).sample(own, len(own))]


def arrives(response: str, row: Mapping[str, Any]) -> bool:
    """The grader. A revision goes back to the cell that the next step starts from."""
    start, goal = re.findall(r"[a-z]\d", row["question"])
    *steps, rest = f"{response.strip()}\n\n".split(DELIMITER)
    path = [start]
    for step in steps:
        move = re.fullmatch(rf"({REVISION})?(?P<to>[a-z]\d) from (?P<at>[a-z]\d)", step)
        if move is None or move["at"] not in (path if move[1] else path[-1:]):
            return False
        if move[1]:
            del path[path.index(move["at"]) + 1 :]
        path.append(move["to"])
    cells = [_CELL_NAMED.get(name) for name in path]
    legal = all(a and b in OPEN and b in neighbours(a) for a, b in pairwise(cells))
    return legal and path[-1] == goal and not rest
