"""DASD, a part a round: a cool teacher, a hot teacher, then the teacher after the student."""

from motab_train.methods.protocols import Method, Passage, Sample, Task, Workload


async def _divergence(task: Task, candidate: Passage) -> float:
    """The share of steps that the teacher finds likely and the student does not."""
    judged = await task.teacher.score(candidate)
    own = await task.student.score(candidate)
    gaps = [
        theirs.value - ours.value for theirs, ours in zip(judged.steps, own.steps, strict=False)
    ]
    return sum(gap > task.recipe.dasd.gap for gap in gaps) / max(1, len(gaps))


async def _best_candidate(task: Task, temperature: float) -> Sample:
    samples = []
    for _ in range(task.recipe.dasd.candidates):  # in turn, as a job holds cache for one
        candidate = await task.teacher.write(temperature=temperature)
        share = await _divergence(task, candidate)
        samples.append(Sample(candidate.steps, candidate.end, extra={"divergence": share}))
    return max(samples, key=lambda sample: (sample.end is not None, sample.extra["divergence"]))


async def _continue_student(task: Task) -> Sample:
    written = (await task.student.write()).steps
    cut = task.random.randint(1, len(written) - 1) if len(written) > 1 else 0
    rest = await task.teacher.write(after=written[:cut])
    return Sample([*written[:cut], *rest.steps], rest.end, untrained=range(cut))


async def write(task: Task) -> Sample:
    if task.method_round == 1:
        return await _best_candidate(task, task.recipe.dasd.low_temperature)
    if task.method_round == 2:
        return await _best_candidate(task, task.recipe.dasd.high_temperature)
    return await _continue_student(task)


METHOD = Method(
    write,
    reads=["dasd"],
    options={},
    fewest_rounds=3,
    workload=lambda recipe: Workload(1, few_turns=True, candidates=recipe.dasd.candidates),
)
