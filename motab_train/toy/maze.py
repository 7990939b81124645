r"""Walks through one maze: a task on which each part of the method makes a difference.

    From c2 to c7.

    d2 from c2.

    d3 from d2.

Several routes are shortest, and a step opens with its choice, so H varies. The student heads
straight for the goal, so a wrong turn is a legal move, and shows only when it later walks through
a wall. The teacher's own walks never enter such a pocket.
"""

import re
from collections.abc import Mapping
from functools import cache
from itertools import pairwise, permutations
from random import Random

from motab_train.toy.task import DELIMITER, REVISION, split_of

_PLAN = (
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
_CELLS = [(row, column) for row in range(len(_PLAN)) for column in range(len(_PLAN[0]))]
OPEN = [cell for cell in _CELLS if _PLAN[cell[0]][cell[1]] == "."]
NAMES = {cell: f"{chr(ord('a') + cell[0])}{cell[1] + 1}" for cell in _CELLS}
PHRASES = (
    *("Q: ", "\nA: ", "From ", DELIMITER, REVISION),
    *NAMES.values(),
    *(f" {word} {name}" for word in ("to", "from") for name in NAMES.values()),
)
_WRONG_TURNS = 0.08  # the teacher's probability for all the legal moves that lead away
_FEWEST_MOVES = 5
_CELL_NAMED = {name: cell for cell, name in NAMES.items()}


def _neighbours(cell: Cell) -> list[Cell]:
    """Walls included."""
    row, column = cell
    around = (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)
    return [other for other in around if other in NAMES]


@cache
def _distances(goal: Cell) -> dict[Cell, int]:
    """The fewest moves from each open cell to the goal."""
    found = {goal: 0}
    queue = [goal]
    for cell in queue:
        for other in _neighbours(cell):
            if other in OPEN and other not in found:
                found[other] = found[cell] + 1
                queue.append(other)
    return found


def _distance_through_walls(cell: Cell, goal: Cell) -> int:
    return abs(cell[0] - goal[0]) + abs(cell[1] - goal[1])


def teacher_moves(cell: Cell, goal: Cell) -> dict[Cell, float]:
    distance = _distances(goal)
    legal = [other for other in _neighbours(cell) if other in distance]
    shortest = min((distance[move] for move in legal), default=0)
    best = [move for move in legal if distance[move] == shortest]
    wrong_turns = len(legal) - len(best)
    slip = _WRONG_TURNS if wrong_turns else 0.0
    return {move: (1 - slip) / len(best) if move in best else slip / wrong_turns for move in legal}


def student_moves(cell: Cell, goal: Cell) -> dict[Cell, float]:
    here = _distance_through_walls(cell, goal)
    nearer = [other for other in _neighbours(cell) if _distance_through_walls(other, goal) < here]
    moves = [other for other in nearer if other in OPEN] or nearer
    return dict.fromkeys(moves, 1 / len(moves))


def rows(split: str) -> list[dict[str, str]]:
    """Every pair of open cells that lie far enough apart is in one split."""
    questions = []
    for start, goal in permutations(OPEN, 2):
        question = f"From {NAMES[start]} to {NAMES[goal]}."
        if _distances(goal)[start] >= _FEWEST_MOVES and split_of(question) == split:
            questions.append(question)
    shuffled = Random(0).sample(questions, len(questions))
    return [{"question": question} for question in shuffled]


def arrives(response: str, row: Mapping[str, str]) -> bool:
    """The grader. A revision goes back to the cell that the next step starts from."""
    start, goal = re.findall(r"[a-z]\d", row["question"])
    *steps, rest = f"{response.strip()}\n\n".split(DELIMITER)
    path = [start]
    for step in steps:
        move = re.fullmatch(rf"(?P<revision>{REVISION})?(?P<to>[a-z]\d) from (?P<at>[a-z]\d)", step)
        if move is None:
            return False
        if move["revision"] and move["at"] in path:
            del path[path.index(move["at"]) + 1 :]
        if move["at"] != path[-1]:
            return False
        path.append(move["to"])
    is_legal = all(_is_legal(origin, target) for origin, target in pairwise(path))
    return is_legal and path[-1] == goal and not rest


def _is_legal(origin: str, target: str) -> bool:
    if origin not in _CELL_NAMED:
        return False
    cell = _CELL_NAMED.get(target)
    return cell in OPEN and cell in _neighbours(_CELL_NAMED[origin])
