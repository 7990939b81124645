"""ImitKD: a coin decides whether the student or the teacher writes each step."""

from motab_train.methods.protocols import Method, Sample, Step, Student, Task, Teacher, Workload


async def write(task: Task) -> Sample:
    steps: list[Step] = []
    while True:
        teachers_turn = task.random.random() < task.recipe.imitkd.teacher_probability
        author: Student | Teacher = task.teacher if teachers_turn else task.student
        passage = await author.write(steps, one_step=True)
        steps += passage.steps
        if passage.over:
            return Sample(steps, passage.end)


METHOD = Method(
    write,
    reads=["imitkd"],
    options={},
    workload=lambda recipe: Workload(recipe.imitkd.teacher_probability, student_scores=False),
)
