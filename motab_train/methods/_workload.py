"""A method's pattern of work, from which `plan` chooses a placement and estimates time."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    """The defaults are cautious, for a method of which nothing is known."""

    teacher_share: float = 0.5  # of the tokens, that the teacher writes
    few_turns: bool = False  # whether the models alternate a few times, and not at each step
    student_scores: bool = True
    candidates: int = 1  # answers written for each sample
    max_tokens: int | None = None  # a cap on an answer, below `max_length`
