"""Exposure bias: how likely each model finds the student's, the teacher's and stitched text."""

import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from motab_train.methods import Method, Passage, Sample, Task, motab
from motab_train.store.trajectory import Trajectory

_BINS = 24


async def _stitched(task: Task) -> Passage:
    sample = await motab.monitor(task)
    return task.student.split(sample.ids)


def _scored_by_both(write: Callable[[Task], Awaitable[Passage]]) -> Method:
    async def method(task: Task) -> Sample:
        passage = await write(task)
        judged, own = await task.teacher.score(passage), await task.student.score(passage)
        return Sample(judged.steps, None, extra={"student_values": [s.value for s in own.steps]})

    return Method(method)


SOURCES = {
    "student": _scored_by_both(lambda task: task.student.write()),
    "teacher": _scored_by_both(lambda task: task.teacher.write()),
    "stitched": _scored_by_both(_stitched),
}


def curve(trajectories: Iterable[Trajectory]) -> list[dict[str, Any]]:
    """Means by position in the response, with each step weighted by its tokens."""
    points = [
        (step.start - t.prompt_length, step.end - step.start, _log(own), _log(step.value))
        for t in trajectories
        for step, own in zip(t.steps, t.extra["student_values"], strict=False)
        if step.start is not None and step.end is not None
    ]
    width = max((point[0] for point in points), default=0) // _BINS + 1
    bins: dict[int, list[tuple[int, float, float]]] = defaultdict(list)
    for position, tokens, student, teacher in points:
        bins[position // width * width].append((tokens, student, teacher))
    rows = []
    for position, steps in sorted(bins.items()):
        tokens = sum(n for n, _, _ in steps)
        rows.append(
            {
                "position": position,
                "tokens": tokens,
                "student_logprob": sum(n * s for n, s, _ in steps) / tokens,
                "teacher_logprob": sum(n * t for n, _, t in steps) / tokens,
                "divergence": sum(n * abs(s - t) for n, s, t in steps) / tokens,
            }
        )
    return rows


def _log(value: float | None) -> float:
    return math.log(max(value or 0.0, 1e-300))
