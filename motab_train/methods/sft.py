"""Supervised fine-tuning on the teacher's own trajectories."""

from motab_train.methods.protocols import Method, Sample, Task, Workload
from motab_train.methods.rft import keep_if_correct


async def write(task: Task) -> Sample:
    answer = await task.teacher.write()
    sample = Sample(answer.steps, answer.end)
    return await keep_if_correct(task, sample) if task.recipe.motab.drop_wrong else sample


METHOD = Method(
    write,
    needs_answers=lambda recipe: bool(recipe.motab.drop_wrong),
    top_k=lambda _: 0,
    reads=[],
    options={},
    workload=lambda _: Workload(teacher_share=1, few_turns=True, student_scores=False),
    is_random=lambda _: False,
)
