r"""Chains of arithmetic modulo 10: the questions, and the lessons that pretrain the toy models.

Modulo 10, start with 3 (1) +4 (2) *3 ... (8) -6.

Step 1: 3 +4 = 7.

Step 2: 7 *3 = 1.

...

The answer is \boxed{5}.
"""

import operator
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from random import Random
from typing import Literal

CHAIN_LENGTH = 8
# Each operation permutes the digits, so one uncorrected slip always changes the answer.
OPERATIONS = (*(f"{sign}{digit}" for sign in "+-" for digit in range(1, 10)), "*3", "*7", "*9")
OPENING = "Modulo 10, start with"
CLOSING = "The answer is \\boxed{"
DELIMITER = ".\n\n"
REVISION = "However,\n\n"
HINT_PROMPT = "{question}\nHint: {solution}"

_MISTAKE_RATE = 0.25
_MOST_MISTAKES = 3
_EARLIER_RESTART_RATE = 0.3
_DRILL_RATE = 0.35
_HINT_RATE = 0.5

Split = Literal["train", "test", "pretraining"]

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def split_of(text: str) -> str:
    """For the maze and the word problems: a fifth each is `test` and `validation`."""
    bucket = zlib.crc32(text.encode()) % 5
    return {0: "test", 1: "validation"}.get(bucket, "train")


def _unreduced(value: int, operation: str) -> int:
    """The result of an operation before it is taken modulo 10."""
    return _ARITHMETIC[operation[0]](value, int(operation[1]))


def numbered(items: Sequence[object]) -> str:
    """The layout of a question's operations, and of a hint's running values."""
    return " ".join(f"({number}) {item}" for number, item in enumerate(items, 1))


def _step_text(number: int, value: int, operation: str, result: int) -> str:
    return f"Step {number}: {value} {operation} = {result}{DELIMITER}"


def _answer_text(value: int) -> str:
    return f"{CLOSING}{value}}}{DELIMITER}"


def _wrong_digit(right: int, rng: Random) -> int:
    return (right + rng.randrange(1, 10)) % 10


@dataclass(frozen=True)
class Problem:
    start: int
    operations: tuple[str, ...]

    @property
    def question(self) -> str:
        return f"{OPENING} {self.start} {numbered(self.operations)}."

    @property
    def split(self) -> Split:
        """Decided by the text alone, so that no choice of seeds can make two splits overlap."""
        bucket = zlib.crc32(self.question.encode()) % 10
        if bucket == 0:
            return "test"
        return "train" if bucket == 1 else "pretraining"

    @property
    def values(self) -> list[int]:
        """The start, then the result of each operation."""
        values = [self.start]
        for operation in self.operations:
            values.append(_unreduced(values[-1], operation) % 10)
        return values

    @property
    def steps(self) -> list[str]:
        values = self.values
        working = [
            _step_text(number, values[number - 1], operation, values[number])
            for number, operation in enumerate(self.operations, 1)
        ]
        return [*working, _answer_text(values[-1])]


def problems(split: Split, seed: int = 0) -> Iterator[Problem]:
    """An endless stream of distinct problems."""
    rng = Random(f"{split} {seed}")
    seen = set()
    while True:
        problem = Problem(rng.randrange(10), tuple(rng.choices(OPERATIONS, k=CHAIN_LENGTH)))
        if problem.split == split and problem not in seen:
            seen.add(problem)
            yield problem


def with_feedback(response: str, row: Mapping[str, str]) -> tuple[bool, str]:
    """A grader. Its feedback is each step's right result, which the student can read as a hint."""
    return response.rstrip().endswith(f"{CLOSING}{row['answer']}}}."), row["solution"]


class Role(IntEnum):
    CONTEXT = 0
    """Read, but not trained on."""
    CHOICE = 1
    """Trained on, but drawn at random, so that no model can predict it."""
    CERTAIN = 2
    """Trained on, and determined by what comes before it."""


_Piece = tuple[str, Role]


@dataclass(frozen=True)
class Lesson:
    prompt: str
    response: list[_Piece]


def _pieces(step: str, label: Role = Role.CERTAIN, result: Role = Role.CERTAIN) -> list[_Piece]:
    """Cuts a step, at token boundaries, around its label and its result."""
    label_end = step.index(":") + 1
    result_start = step.index("=") + 1
    return [
        (step[:label_end], label),
        (step[label_end:result_start], Role.CERTAIN),
        (step[result_start:].removesuffix(DELIMITER), result),
        (DELIMITER, Role.CERTAIN),
    ]


def teacher_lesson(problem: Problem, rng: Random) -> Lesson:
    if rng.random() < _DRILL_RATE:
        return restart_drill(problem, rng)
    return revised_solution(problem, rng)


def restart_drill(problem: Problem, rng: Random) -> Lesson:
    """Every step, then every step again out of order, as practice in resuming anywhere.

    The jumps carry no loss, so they do not make a revision likelier after a right step.
    """
    *working, answer = problem.steps
    response = [(step, Role.CERTAIN) for step in working]
    for step in [*rng.sample(working[:-1], len(working) - 1), working[-1]]:
        response += [(REVISION, Role.CONTEXT), *_pieces(step, label=Role.CONTEXT)]
    return Lesson(problem.question, [*response, (answer, Role.CERTAIN)])


def revised_solution(problem: Problem, rng: Random) -> Lesson:
    """A solution with a few slips, each revised at once. The slips carry no loss."""
    values, steps = problem.values, problem.steps
    response: list[_Piece] = []
    index = mistakes = 0
    label = Role.CERTAIN
    while index < len(problem.operations):
        if mistakes < _MOST_MISTAKES and rng.random() < _MISTAKE_RATE:
            wrong = _wrong_digit(values[index + 1], rng)
            slip = _step_text(index + 1, values[index], problem.operations[index], wrong)
            response += [*_pieces(slip, label, Role.CONTEXT), (REVISION, Role.CERTAIN)]
            if rng.random() < _EARLIER_RESTART_RATE:
                index = rng.randint(0, index)
            mistakes += 1
            label = Role.CHOICE
        else:
            response += _pieces(steps[index], label)
            index += 1
            label = Role.CERTAIN
    return Lesson(problem.question, [*response, (steps[-1], Role.CERTAIN)])


def student_lesson(problem: Problem, rng: Random) -> Lesson:
    """A solution by someone who guesses whenever a subtraction goes below zero.

    The weakness lies in the data and not in when training stops, so it is the same on any
    machine. With a hint, every result is a random digit that the hint lists: that teaches
    following hints, and gives none of the missing arithmetic away.
    """
    hinted = rng.random() < _HINT_RATE
    values = [problem.start]
    response: list[_Piece] = []
    for number, operation in enumerate(problem.operations, 1):
        result = _unreduced(values[-1], operation)
        guessed = hinted or result < 0
        values.append(rng.randrange(10) if guessed else result % 10)
        step = _step_text(number, values[-2], operation, values[-1])
        response += _pieces(step, result=Role.CHOICE if guessed and not hinted else Role.CERTAIN)
    prompt = problem.question
    if hinted:
        prompt = HINT_PROMPT.format(question=prompt, solution=numbered(values[1:]))
    return Lesson(prompt, [*response, (_answer_text(values[-1]), Role.CERTAIN)])
