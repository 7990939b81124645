"""A variant of MOTAB: the teacher writes a few steps, and hands the answer back to the student.

motab-train --recipe toy method=examples/hand_back.py:METHOD method_options.steps=2
"""

from collections.abc import Sequence

from motab_train.methods import Passage, Step, Task, motab


async def hand_back(task: Task, context: Sequence[Step], follows: list[int]) -> Passage:
    steps: list[Step] = []
    for _ in range(task.options["steps"]):
        before = follows + Passage(steps).ids
        step = await task.teacher.write([*context, *steps], one_step=True, follows=before)
        steps += step.steps
        if step.over:
            return Passage(steps, over=True, end=step.end)
    rest = await task.student.write([*context, *steps])
    return Passage([*steps, *rest.steps], over=True, end=rest.end)


METHOD = motab.variant(correction=hand_back, options={"steps": 2})
