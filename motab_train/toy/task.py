"""Chains of arithmetic modulo 10: the questions, their solutions, and checks on a response.

Modulo 10, start with 3 (1) +4 (2) *3 ... (8) -6.

Step 1: 3 +4 = 7.

Step 2: 7 *3 = 1.

...

The answer is \boxed{5}.
"""

import operator
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from random import Random
from typing import Literal, Self

# Modulo 10, start with 3 (1) +4 (2) *3 ... (8) -6.
#
# Step 1: 3 +4 = 7.
#
# Step 2: 7 *3 = 1.
#
# ...
#
# The answer is \boxed{5}.


CHAIN_LENGTH = 8
# Each operation permutes the digits, so one uncorrected slip always changes the answer.
OPERATIONS = (*(f"{sign}{digit}" for sign in "+-" for digit in range(1, 10)), "*3", "*7", "*9")
OPENING = "Modulo 10, start with"
CLOSING = "The answer is \\boxed{"
DELIMITER = ".\n\n"
REVISION = "However,\n\n"
HINT_PROMPT = "{question}\nHint: {solution}"

Split = Literal["train", "test", "pretraining"]

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def unreduced(value: int, operation: str) -> int:
    """The result of an operation before it is taken modulo 10."""
    return _ARITHMETIC[operation[0]](value, int(operation[1]))


def numbered(items: Sequence[object]) -> str:
    """The layout of a question's operations, and of a hint's running values."""
    return " ".join(f"({number}) {item}" for number, item in enumerate(items, 1))


def step_text(number: int, value: int, operation: str, result: int) -> str:
    return f"Step {number}: {value} {operation} = {result}{DELIMITER}"


def answer_text(value: int) -> str:
    return f"{CLOSING}{value}}}{DELIMITER}"


def wrong_digit(right: int, rng: Random) -> int:
    return (right + rng.randrange(1, 10)) % 10


@dataclass(frozen=True)
class Problem:
    start: int
    operations: tuple[str, ...]

    @classmethod
    def parse(cls, question: str) -> Self:
        match = re.fullmatch(rf"{OPENING} (\d)((?: \(\d\) [-+*]\d)+)\.", question)
        if match is None:
            raise ValueError(f"not a question of the toy task: {question!r}")
        return cls(int(match[1]), tuple(match[2].split()[1::2]))

    @property
    def question(self) -> str:
        return f"{OPENING} {self.start} {numbered(self.operations)}."

    @property
    def split(self) -> Split:
        """Decided by the text alone, so that no choice of seeds can make two splits overlap."""
        bucket = zlib.crc32(self.question.encode()) % 10
        return "test" if bucket == 0 else "train" if bucket == 1 else "pretraining"

    @property
    def values(self) -> list[int]:
        """The start, then the result of each operation."""
        values = [self.start]
        for operation in self.operations:
            values.append(unreduced(values[-1], operation) % 10)
        return values

    @property
    def steps(self) -> list[str]:
        values = self.values
        working = [
            step_text(number, values[number - 1], operation, values[number])
            for number, operation in enumerate(self.operations, 1)
        ]
        return [*working, answer_text(values[-1])]


def problems(split: Split, seed: int = 0) -> Iterator[Problem]:
    """An endless stream of distinct problems."""
    rng = Random(f"{split} {seed}")
    seen = set()
    while True:
        problem = Problem(rng.randrange(10), tuple(rng.choices(OPERATIONS, k=CHAIN_LENGTH)))
        if problem.split == split and problem not in seen:
            seen.add(problem)
            yield problem


def solve(question: str) -> str:
    """The right response."""
    return "".join(Problem.parse(question).steps)


def planted_error(question: str, rng: Random) -> str:
    """The opening of a response, right up to its last step, whose result is wrong."""
    problem = Problem.parse(question)
    index = rng.randrange(len(problem.operations))
    value, result = problem.values[index : index + 2]
    slip = step_text(index + 1, value, problem.operations[index], wrong_digit(result, rng))
    return "".join(problem.steps[:index]) + slip


@dataclass(frozen=True)
class Audit:
    right_steps: int
    """Steps that equal the solution's step in their place; one written twice counts twice."""
    needless_revisions: int
    """Right steps that were followed by a revision while no mistake stood."""


def audit(question: str, response: str) -> Audit:
    """Follows a response through its revisions. A last step that was cut short is not right."""
    solution = Problem.parse(question).steps
    labels = [step.split(":")[0] for step in solution[:-1]] + [CLOSING]
    *whole, rest = response.split(DELIMITER)
    standing: list[str] = []
    right = needless = 0
    for step in [*(text + DELIMITER for text in whole), rest]:
        if step.startswith(REVISION):
            step = step.removeprefix(REVISION)
            needless += bool(standing) and standing == solution[: len(standing)]
            # A revision withdraws the step that it names and all later ones.
            for index, label in enumerate(labels):
                if step.startswith(label):
                    del standing[index:]
        right += len(standing) < len(solution) and step == solution[len(standing)]
        standing.append(step)
    return Audit(right, needless)


MISTAKE_RATE = 0.25
MOST_MISTAKES = 3
EARLIER_RESTART_RATE = 0.3
DRILL_RATE = 0.35
HINT_RATE = 0.5


class Role(IntEnum):
    CONTEXT = 0
    """Read, but not trained on."""
    CHOICE = 1
    """Trained on, but drawn at random, so that no model can predict it."""
    CERTAIN = 2
    """Trained on, and determined by what comes before it."""


Piece = tuple[str, Role]


@dataclass(frozen=True)
class Lesson:
    prompt: str
    response: list[Piece]


def _pieces(step: str, label: Role = Role.CERTAIN, result: Role = Role.CERTAIN) -> list[Piece]:
    """Cuts a step, at token boundaries, around its label and its result."""
    label_end, result_start = step.index(":") + 1, step.index("=") + 1
    return [
        (step[:label_end], label),
        (step[label_end:result_start], Role.CERTAIN),
        (step[result_start:].removesuffix(DELIMITER), result),
        (DELIMITER, Role.CERTAIN),
    ]


def teacher_lesson(problem: Problem, rng: Random) -> Lesson:
    return (restart_drill if rng.random() < DRILL_RATE else revised_solution)(problem, rng)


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
    response: list[Piece] = []
    index, mistakes, label = 0, 0, Role.CERTAIN
    while index < len(problem.operations):
        if mistakes < MOST_MISTAKES and rng.random() < MISTAKE_RATE:
            wrong = wrong_digit(values[index + 1], rng)
            slip = step_text(index + 1, values[index], problem.operations[index], wrong)
            response += [*_pieces(slip, label, Role.CONTEXT), (REVISION, Role.CERTAIN)]
            if rng.random() < EARLIER_RESTART_RATE:
                index = rng.randint(0, index)
            mistakes, label = mistakes + 1, Role.CHOICE
        else:
            response += _pieces(steps[index], label)
            index, label = index + 1, Role.CERTAIN
    return Lesson(problem.question, [*response, (steps[-1], Role.CERTAIN)])


def student_lesson(problem: Problem, rng: Random) -> Lesson:
    """A solution by someone who guesses whenever a subtraction goes below zero.

    The weakness lies in the data and not in when training stops, so it is the same on any
    machine. With a hint, every result is a random digit that the hint lists: that teaches
    following hints, and gives none of the missing arithmetic away.
    """
    hinted = rng.random() < HINT_RATE
    values = [problem.start]
    response: list[Piece] = []
    for number, operation in enumerate(problem.operations, 1):
        result = unreduced(values[-1], operation)
        guessed = hinted or result < 0
        values.append(rng.randrange(10) if guessed else result % 10)
        step = step_text(number, values[-2], operation, values[-1])
        response += _pieces(step, result=Role.CHOICE if guessed and not hinted else Role.CERTAIN)
    prompt = problem.question
    if hinted:
        prompt = HINT_PROMPT.format(question=prompt, solution=numbered(values[1:]))
    return Lesson(prompt, [*response, (answer_text(values[-1]), Role.CERTAIN)])
