"""The ways of putting a recipe on a machine, and the fastest of them that fits."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from motab_train.config.settings import PAPER_MAX_LENGTH, Recipe
from motab_train.errors import UserError
from motab_train.planning.caches import cache_sizes
from motab_train.planning.memory import (
    HEADROOM,
    Job,
    Machine,
    Work,
    host_bytes,
    peak,
    phases,
    shows_solution,
)
from motab_train.planning.models import each_teacher, named
from motab_train.planning.shape import ModelShape
from motab_train.planning.timing import round_seconds

_WORTH_IT = 0.97  # a less plain placement must take less than this share of the time
_TRAJECTORIES = 4000  # a round on which to compare placements; the choice must not need the data

_ByTeacher = dict[str | None, Job]  # as `Job.by_teacher` gives them


def place(
    recipe: Recipe,
    machine: Machine,
    student: ModelShape,
    teacher: ModelShape | None,
    training: bool,
    work: Work,
) -> Job:
    """If nothing fits, the placement that comes nearest. It is the same for all `teachers`."""
    teachers = {None: (recipe, teacher)} | each_teacher(recipe)
    models = [student, *(shape for _, shape in teachers.values() if shape)]
    linear_attention = any(model.linear_attention for model in models)
    plainest = {
        name: _plainest(taught, machine, student, shape, training, work, linear_attention)
        for name, (taught, shape) in teachers.items()
    }
    jobs = list(_placements(plainest))
    fitting = [job for job in jobs if fits(job)]
    if not fitting:
        return min((job for job in jobs if job.teacher_gpus == jobs[0].teacher_gpus), key=_misfit)
    # A split is kept for where sharing fails, since its GPUs idle through training and evaluation.
    sharing = [job for job in fitting if not job.teacher_gpus]
    best, *others = sharing or fitting
    for job in others:
        if _swaps(job) and not _swaps(best) and not work.few_turns:
            continue  # the estimate cannot be trusted when the engines swap at every step
        if _seconds(job) < _WORTH_IT * _seconds(best):
            best = job
    return best


def fits(job: Job) -> bool:
    if job.training and job.recipe.train.sequence_parallel not in pack_shares(job):
        return False
    return _needed(job) <= usable(job.machine) and fits_host(job)


def fits_host(job: Job) -> bool:
    return sum(host_bytes(job).values()) <= (job.machine.host_memory or math.inf)


def usable(machine: Machine) -> float:
    # A host can page, so there the headroom only limits the caches.
    return machine.memory * (1 - HEADROOM) if machine.cuda else machine.memory


def pack_shares(job: Job) -> list[int]:
    """The numbers of ranks that can share a pack. Each takes as many of the student's heads."""
    if job.student.linear_attention:
        return [1]
    divisors = (count for count in range(1, job.ranks + 1) if job.ranks % count == 0)
    return [count for count in divisors if job.student.heads_split_over(count)]


def _needed(job: Job) -> int:
    return max(peak(phases(each, *cache_sizes(each))) for each in job.by_teacher.values())


def _misfit(job: Job) -> tuple[float, int]:
    """Orders jobs by the memory that a device lacks, then by the host memory that they need."""
    return max(_needed(job), usable(job.machine)), sum(host_bytes(job).values())


def _seconds(job: Job) -> float:
    seconds, _ = round_seconds(job, _TRAJECTORIES)
    return sum(seconds.values())


def _swaps(job: Job) -> bool:
    return any(each.swaps for each in job.by_teacher.values())


def _placements(jobs: _ByTeacher) -> Iterator[Job]:
    """Those that the recipe allows, the plainest first. A CPU gains nothing from the others."""
    main = jobs[None]
    local = [job for job in jobs.values() if job.teacher]
    for gpus in _teacher_gpu_choices(local):
        shares_gpus = bool(local) and not gpus
        swap_choices = _swap_choices(main) if shares_gpus else [False]
        for swap, offload in product(swap_choices, _offload_choices(main)):
            placed = {}
            for name, job in jobs.items():
                with named(name):
                    tp = _tensor_parallel_size(job, gpus)
                swaps = swap and job.teacher is not None
                placed[name] = replace(
                    job, teacher_gpus=gpus, teacher_tp=tp, swaps=swaps, offload=offload
                )
            yield _together(placed)


def _together(jobs: _ByTeacher) -> Job:
    """One job that holds the others. The student's cache is the least that any of them allows."""
    cache = min(cache_sizes(job)[0] for job in jobs.values()) if len(jobs) > 1 else None
    others = {name: replace(job, common_student_kv=cache) for name, job in jobs.items() if name}
    return replace(jobs[None], common_student_kv=cache, other_teachers=others)


def _swap_choices(job: Job) -> list[bool]:
    asked = job.recipe.synthesis.sleep_between_turns
    if asked is None and job.machine.cuda:
        return [False, True]
    return [bool(asked)]


def _offload_choices(job: Job) -> list[str]:
    if job.recipe.train.offload != "auto":
        return [job.recipe.train.offload]
    if job.machine.cuda and job.training:
        return ["none", "park", "optimizer"]
    return ["none"]


def _teacher_gpu_choices(jobs: list[Job]) -> list[int]:
    """How many of a node's GPUs the teacher may have alone. `jobs` have their teachers here."""
    if not jobs:
        return [0]
    machine = jobs[0].machine
    gpus = machine.ranks_per_node
    teachers = [job.recipe.teacher for job in jobs]
    asked = sorted({teacher.gpus for teacher in teachers if teacher.gpus is not None})
    if len(asked) > 1:
        raise UserError(
            f"The teachers ask for different `gpus` ({', '.join(map(str, asked))}), but they use "
            "the same GPUs, one after another. Set only teacher.gpus."
        )
    if asked and asked[0] >= gpus:
        raise UserError(
            f"teacher.gpus is {asked[0]}, which leaves none of a node's {gpus} GPU(s) for the "
            "student. Lower it, or set it to 0 to share them."
        )
    if asked:
        return asked
    if not machine.cuda or any(teacher.tensor_parallel_size for teacher in teachers):
        return [0]
    shapes = [job.teacher for job in jobs if job.teacher]
    splits = [own for own in range(1, gpus) if all(shape.splits_over(own) for shape in shapes)]
    return [0, *splits]


def _tensor_parallel_size(job: Job, own_gpus: int) -> int:
    teacher = job.teacher
    asked = job.recipe.teacher.tensor_parallel_size
    if teacher is None:
        return 1
    gpus = own_gpus or job.machine.ranks_per_node
    ranks = job.machine.ranks_per_node - own_gpus
    valid = [tp for tp in range(1, teacher.heads + 1) if teacher.splits_over(tp)]
    if job.machine.cuda:  # on CPU the workers are only processes, so any number of ranks will do
        valid = [tp for tp in valid if gpus % tp == 0 and ranks % (gpus // tp) == 0]
    if not valid:
        raise UserError(
            f"teacher.gpus cannot be {own_gpus}: the teacher's {teacher.heads} heads do not split "
            f"over them, and {ranks} ranks cannot share several teachers evenly. Try 1, 2 or 4."
        )
    if asked is None:
        return valid[-1] if job.machine.cuda else 1
    if asked not in valid:
        reason = f"it must divide the {gpus} GPUs of a node, and give each teacher as many ranks"
        if not teacher.splits_over(asked):
            reason = (
                f"the teacher's {teacher.heads} heads, {teacher.kv_heads} KV heads and MLP of "
                f"{teacher.mlp:,} do not split evenly"
            )
        raise UserError(
            f"teacher.tensor_parallel_size cannot be {asked}: {reason}. "
            f"Use one of {', '.join(map(str, valid))}."
        )
    return asked


def _plainest(
    recipe: Recipe,
    machine: Machine,
    student: ModelShape,
    teacher: ModelShape | None,
    training: bool,
    work: Work,
    linear_attention: bool,
) -> Job:
    """The job with every engine awake on shared devices, and nothing offloaded."""
    if recipe.max_length > student.context_length and recipe.max_length != PAPER_MAX_LENGTH:
        raise UserError(
            f"max_length is {recipe.max_length:,}, but {recipe.student.model} has a context of "
            f"{student.context_length:,} tokens. Set max_length={student.context_length} or less."
        )
    length = min(recipe.max_length, student.context_length)
    # The teacher has a prompt of its own, and may need more tokens for the same text.
    # A worked solution in that prompt can be as long as a trajectory.
    context = length + max(1024, length if shows_solution(recipe) else length // 4)
    if linear_attention and not machine.cuda and recipe.dtype == "float32":
        raise UserError(
            "On CPU, vLLM runs linear attention only in bfloat16. Remove dtype=float32."
        )
    auto = "bfloat16" if machine.cuda or linear_attention else "float32"
    return Job(
        recipe=recipe,
        machine=machine,
        student=student,
        teacher=teacher,
        training=training,
        max_length=length,
        teacher_context=min(context, teacher.context_length) if teacher else context,
        teacher_tp=1,
        dtype=auto if recipe.dtype == "auto" else recipe.dtype,
        work=work,
    )
