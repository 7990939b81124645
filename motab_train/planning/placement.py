"""The ways of putting a recipe on a machine, and the fastest of them that fits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

from motab_train.config.settings import PAPER_MAX_LENGTH, Recipe
from motab_train.errors import UserError
from motab_train.planning.caches import cache_sizes
from motab_train.planning.memory import (
    HEADROOM,
    Job,
    Machine,
    Phases,
    Work,
    host_bytes,
    peak,
    phases,
    shows_solution,
)
from motab_train.planning.models import each_teacher, named
from motab_train.planning.shape import ModelShape
from motab_train.planning.timing import round_seconds


@dataclass(frozen=True)
class Layout:
    max_length: int
    dtype: str
    teacher_tp: int
    teachers_per_node: int
    """0 when no teacher runs here."""
    teacher_context: int
    student_kv_bytes: int
    """On one device, as is `teacher_kv_bytes`."""
    teacher_kv_bytes: int
    student_kv_tokens: int
    """What one engine's cache holds, as is `teacher_kv_tokens`."""
    teacher_kv_tokens: int
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    memory: Phases = field(repr=False, compare=False)
    job: Job = field(repr=False, compare=False)

    @property
    def fits(self) -> bool:
        return not self.problems


_WORTH_IT = 0.97  # a less plain placement must take less than this share of the time
_TRAJECTORIES = 4000  # a round on which to compare placements; the choice must not need the data


def usable(machine: Machine) -> float:
    # A host can page, so there the headroom only limits the caches.
    return machine.memory * (1 - HEADROOM) if machine.cuda else machine.memory


def needed(job: Job) -> int:
    return max(peak(phases(each, *cache_sizes(each))) for each in job.by_teacher.values())


def fits_host(job: Job) -> bool:
    return sum(host_bytes(job).values()) <= (job.machine.host_memory or float("inf"))


def fits(job: Job) -> bool:
    shares = job.recipe.train.sequence_parallel in pack_shares(job) or not job.training
    return shares and needed(job) <= usable(job.machine) and fits_host(job)


def pack_shares(job: Job) -> list[int]:
    """The numbers of ranks that can share a pack. Each takes as many of the student's heads."""
    model = job.student
    return [
        n
        for n in range(1, 2 if model.linear_attention else job.ranks + 1)
        if job.ranks % n == model.heads % n == 0 and 0 in (model.kv_heads % n, n % model.kv_heads)
    ]


def place(
    recipe: Recipe,
    machine: Machine,
    student: ModelShape,
    teacher: ModelShape | None,
    training: bool,
    work: Work | None = None,
) -> Job:
    """If nothing fits, the placement that comes nearest. It is the same for all `teachers`."""
    work = work or Work.of(recipe)
    teachers = {None: (recipe, teacher)} | each_teacher(recipe)
    linear = any(m and m.linear_attention for m in (student, *(t for _, t in teachers.values())))
    plainest = {
        name: replace(_plainest(taught, machine, student, shape, training, linear), work=work)
        for name, (taught, shape) in teachers.items()
    }
    jobs = list(_placements(plainest))
    if not (fitting := [job for job in jobs if fits(job)]):
        return min(
            (job for job in jobs if job.teacher_gpus == jobs[0].teacher_gpus),
            key=lambda job: (max(needed(job), usable(machine)), sum(host_bytes(job).values())),
        )
    # A split is kept for where sharing fails, since its GPUs idle through training and evaluation.
    best, *others = [job for job in fitting if not job.teacher_gpus] or fitting
    for job in others:
        trusted = work.few_turns or _swaps(job) <= _swaps(best)
        if trusted and _seconds(job) < _WORTH_IT * _seconds(best):
            best = job
    return best


def _seconds(job: Job) -> float:
    return sum(round_seconds(job, _TRAJECTORIES)[0].values())


def _swaps(job: Job) -> bool:
    return any(each.swaps for each in job.by_teacher.values())


def _placements(jobs: dict[str | None, Job]) -> Iterator[Job]:
    """Those that the recipe allows, the plainest first. A CPU gains nothing from the others."""
    recipe, cuda = jobs[None].recipe, jobs[None].machine.cuda
    offloads = ["none", "park", "optimizer"] if cuda and jobs[None].training else ["none"]
    if recipe.train.offload != "auto":
        offloads = [recipe.train.offload]
    local = [job for job in jobs.values() if job.teacher]
    asked = recipe.synthesis.sleep_between_turns
    swaps = [False, True] if asked is None and cuda else [bool(asked)]
    for gpus in _splits(local):
        for swap, offload in product(swaps if local and not gpus else [False], offloads):
            placed = {}
            for name, job in jobs.items():
                with named(name):
                    tp, sleeps = _tensor_parallel_size(job, gpus), swap and bool(job.teacher)
                placed[name] = replace(
                    job, teacher_gpus=gpus, teacher_tp=tp, swaps=sleeps, offload=offload
                )
            yield _together(placed)


def _together(jobs: dict[str | None, Job]) -> Job:
    cache = min(cache_sizes(job)[0] for job in jobs.values()) if len(jobs) > 1 else None
    others = {name: replace(job, common_student_kv=cache) for name, job in jobs.items() if name}
    return replace(jobs[None], common_student_kv=cache, other_teachers=others)


def _splits(jobs: list[Job]) -> list[int]:
    """`jobs` are those whose teacher runs here."""
    if not jobs:
        return [0]
    settings, machine = [job.recipe.teacher for job in jobs], jobs[0].machine
    asked, gpus = sorted({s.gpus for s in settings if s.gpus is not None}), machine.ranks_per_node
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
    if asked or any(s.tensor_parallel_size for s in settings) or not machine.cuda:
        return asked or [0]
    shapes = [job.teacher for job in jobs if job.teacher]
    return [0, *(own for own in range(1, gpus) if all(s.splits_over(own) for s in shapes))]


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
    linear: bool,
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
