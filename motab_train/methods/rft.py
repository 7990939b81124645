"""Rejection sampling: the student's own trajectories, where they are right."""

from dataclasses import replace

from motab_train.methods.protocols import Method, Sample, Task, Workload

WRONG = "wrong answer"
UNFINISHED = "cut short before its answer"


async def keep_if_correct(task: Task, sample: Sample) -> Sample:
    if sample.end is None:
        return replace(sample, filtered=UNFINISHED)
    return sample if await task.is_correct(sample) else replace(sample, filtered=WRONG)


async def write(task: Task) -> Sample:
    answer = await task.student.write()
    return await keep_if_correct(task, Sample(answer.steps, answer.end))


METHOD = Method(
    write,
    needs_teacher=False,
    needs_answers=lambda _: True,
    reads=[],
    options={},
    workload=lambda _: Workload(teacher_share=0, student_scores=False),
)
