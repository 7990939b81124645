"""Exposure bias: how likely each model finds the student's, the teacher's and stitched text."""

import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import NamedTuple

from motab_train.methods import Method, Passage, Sample, Task, motab
from motab_train.store.trajectory import Trajectory

_BINS = 24


async def _stitched(task: Task) -> Passage:
    sample = await motab.monitor(task)
    return task.student.split(sample.ids)


def _scored_by_both(write: Callable[[Task], Awaitable[Passage]]) -> Method:
    async def method(task: Task) -> Sample:
        passage = await write(task)
        judged = await task.teacher.score(passage)
        own = await task.student.score(passage)
        student_values = [step.value for step in own.steps]
        return Sample(judged.steps, None, extra={"student_values": student_values})

    return Method(method)


SOURCES = {
    "student": _scored_by_both(lambda task: task.student.write()),
    "teacher": _scored_by_both(lambda task: task.teacher.write()),
    "stitched": _scored_by_both(_stitched),
}


class _Point(NamedTuple):
    position: int  # of a step's first token in the response
    tokens: int
    student: float  # each model's mean log-probability
    teacher: float


def curve(trajectories: Iterable[Trajectory]) -> list[dict[str, float]]:
    """Means by position in the response, with each step weighted by its tokens."""
    points = [point for trajectory in trajectories for point in _points(trajectory)]
    width = max((point.position for point in points), default=0) // _BINS + 1
    bins: dict[int, list[_Point]] = defaultdict(list)
    for point in points:
        bins[point.position // width * width].append(point)
    rows = []
    for position, own in sorted(bins.items()):
        tokens = sum(p.tokens for p in own)
        rows.append(
            {
                "position": position,
                "tokens": tokens,
                "student_logprob": sum(p.tokens * p.student for p in own) / tokens,
                "teacher_logprob": sum(p.tokens * p.teacher for p in own) / tokens,
                "divergence": sum(p.tokens * abs(p.student - p.teacher) for p in own) / tokens,
            }
        )
    return rows


def _points(trajectory: Trajectory) -> Iterator[_Point]:
    for step, own in zip(trajectory.steps, trajectory.extra["student_values"], strict=False):
        if step.start is not None and step.end is not None:
            position = step.start - trajectory.prompt_length
            yield _Point(position, step.end - step.start, _log(own), _log(step.value))


def _log(value: float | None) -> float:
    return math.log(max(value or 0.0, 1e-300))
