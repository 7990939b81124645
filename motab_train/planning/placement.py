"""The ways of putting a recipe on a machine, and the fastest of them that fits."""

from collections.abc import Iterator
from dataclasses import replace

from motab_train.config.settings import PAPER_MAX_LENGTH, Recipe
from motab_train.errors import UserError
from motab_train.planning.caches import cache_sizes, caches
from motab_train.planning.memory import (
    HEADROOM,
    Job,
    Machine,
    host_bytes,
    peak,
    phases,
    shows_solution,
)
from motab_train.planning.shape import ModelShape
from motab_train.planning.timing import estimate

# Our methods in which the models seldom alternate. We know nothing of a user's own.
_FEW_TURNS = ("motab", "sft", "opd", "dasd")
_WORTH_IT = 0.97  # a less plain placement must take less than this share of the time
_TRAJECTORIES = 4000  # a round on which to compare placements; the choice must not need the data


def usable(machine: Machine) -> float:
    # A host can page, so there the headroom only limits the caches.
    return machine.memory * (1 - HEADROOM) if machine.cuda else machine.memory


def needed(job: Job) -> int:
    return peak(phases(job, *cache_sizes(job)))


def fits_host(job: Job) -> bool:
    return sum(host_bytes(job).values()) <= (job.machine.host_memory or float("inf"))


def fits(job: Job) -> bool:
    return needed(job) <= usable(job.machine) and fits_host(job)


def place(
    recipe: Recipe,
    machine: Machine,
    student: ModelShape,
    teacher: ModelShape | None,
    training: bool,
) -> Job:
    """If nothing fits, the placement that comes nearest."""
    jobs = list(_placements(_plainest(recipe, machine, student, teacher, training)))
    if not (fitting := [job for job in jobs if fits(job)]):
        return min(
            (job for job in jobs if job.teacher_gpus == jobs[0].teacher_gpus),
            key=lambda job: (max(needed(job), usable(machine)), sum(host_bytes(job).values())),
        )
    # A split is kept for where sharing fails, since its GPUs idle through training and evaluation.
    best, *others = [job for job in fitting if not job.teacher_gpus] or fitting
    for job in others:
        trusted = recipe.method in _FEW_TURNS or job.swaps <= best.swaps
        if trusted and _seconds(job) < _WORTH_IT * _seconds(best):
            best = job
    return best


def _seconds(job: Job) -> float:
    engines, (student, teacher) = caches(job), cache_sizes(job)
    tokens = student // engines[0].per_token, teacher // engines[-1].per_token
    return sum(estimate(job, _TRAJECTORIES, *tokens)[0].values())


def _placements(job: Job) -> Iterator[Job]:
    """Those that the recipe allows, the plainest first. A CPU gains nothing from the others."""
    recipe, cuda = job.recipe, job.machine.cuda
    offloads = ["none", "park", "optimizer"] if cuda and job.training else ["none"]
    if recipe.train.offload != "auto":
        offloads = [recipe.train.offload]
    for gpus in _splits(job):
        tp = _tensor_parallel_size(job, gpus)
        asked = recipe.synthesis.sleep_between_turns
        swaps = [False, True] if asked is None and cuda else [bool(asked)]
        for swap in swaps if job.teacher and not gpus else [False]:
            for offload in offloads:
                yield replace(job, teacher_gpus=gpus, teacher_tp=tp, swaps=swap, offload=offload)


def _splits(job: Job) -> list[int]:
    asked, gpus = job.recipe.teacher.gpus, job.machine.ranks_per_node
    if job.teacher is None:
        return [0]
    if asked and asked >= gpus:
        raise UserError(
            f"teacher.gpus is {asked}, which leaves none of a node's {gpus} GPU(s) for the "
            "student. Lower it, or set it to 0 to share them."
        )
    if asked is not None or job.recipe.teacher.tensor_parallel_size or not job.machine.cuda:
        return [asked or 0]
    return [0, *(own for own in range(1, gpus) if job.teacher.splits_over(own))]


def _tensor_parallel_size(job: Job, own_gpus: int) -> int:
    teacher, asked = job.teacher, job.recipe.teacher.tensor_parallel_size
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
) -> Job:
    if recipe.max_length > student.context_length and recipe.max_length != PAPER_MAX_LENGTH:
        raise UserError(
            f"max_length is {recipe.max_length:,}, but {recipe.student.model} has a context of "
            f"{student.context_length:,} tokens. Set max_length={student.context_length} or less."
        )
    length = min(recipe.max_length, student.context_length)
    # The teacher has a prompt of its own, and may need more tokens for the same text.
    # A worked solution in that prompt can be as long as a trajectory.
    context = length + max(1024, length if shows_solution(recipe) else length // 4)
    linear = any(model and model.linear_attention for model in (student, teacher))
    if linear and not machine.cuda and recipe.dtype == "float32":
        raise UserError(
            "On CPU, vLLM runs linear attention only in bfloat16. Remove dtype=float32."
        )
    auto = "bfloat16" if machine.cuda or linear else "float32"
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
    )
