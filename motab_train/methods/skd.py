"""Speculative distillation: the teacher replaces each step that it likes less than the student."""

import asyncio

from motab_train.methods.protocols import Method, Passage, Sample, Step, Task


async def _next_step(task: Task, steps: list[Step]) -> Passage:
    proposal = await task.student.write(steps, one_step=True)
    judged, own = await asyncio.gather(
        task.teacher.score(proposal, steps), task.student.score(proposal, steps)
    )
    if not judged.steps or judged.steps[0].value > task.recipe.skd.beta * own.steps[0].value:
        return judged
    return await task.teacher.write(steps, one_step=True)


async def write(task: Task) -> Sample:
    steps: list[Step] = []
    while True:
        passage = await _next_step(task, steps)
        steps += passage.steps
        if passage.over:
            return Sample(steps, passage.end)


METHOD = Method(write, reads=["skd", "motab.top_k"], options={})
