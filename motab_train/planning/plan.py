"""Placing a recipe on a machine, and saying what to change when it does not fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from motab_train.config.settings import PAPER_MAX_LENGTH, Recipe
from motab_train.errors import UserError
from motab_train.planning.caches import cache_sizes, caches
from motab_train.planning.layout import Layout
from motab_train.planning.memory import (
    GIB,
    HEADROOM,
    Job,
    Machine,
    Phases,
    peak,
    phases,
    shows_solution,
)
from motab_train.planning.models import model_shape
from motab_train.planning.render import gib, render
from motab_train.planning.shape import ModelShape

GPU_80GB = 79 * GIB  # such a card reports a little under 80 GiB
GPU_COUNTS = (1, 2, 4, 8, 16, 32, 64)


@dataclass(frozen=True)
class Plan(Layout):
    def render(self, questions: int | None = None) -> str:
        return render(self, questions)


def make_plan(
    recipe: Recipe, machine: Machine, *, teacher: bool = True, training: bool = True
) -> Plan:
    if min(machine.ranks_per_node, machine.nodes, machine.memory) <= 0:
        raise UserError("The numbers of GPUs and nodes, and the memory, must be above 0.")
    student_shape = model_shape(recipe.student.model, "student.model")
    local = teacher and not recipe.teacher.url
    teacher_shape = model_shape(recipe.teacher_model, "teacher.model") if local else None
    job = _place(recipe, machine, student_shape, teacher_shape, training)
    student_kv, teacher_kv = cache_sizes(job)
    memory = phases(job, student_kv, teacher_kv)
    engines = caches(job)
    return Plan(
        max_length=job.max_length,
        dtype=job.dtype,
        teacher_tp=job.teacher_tp,
        teachers_per_node=job.teachers_per_node,
        teacher_context=job.teacher_context,
        student_kv_bytes=student_kv,
        teacher_kv_bytes=teacher_kv,
        student_kv_tokens=student_kv // engines[0].per_token,
        teacher_kv_tokens=teacher_kv // engines[-1].per_token,
        problems=tuple(_problems(job, memory)),
        notes=tuple(_notes(job)),
        memory=memory,
        job=job,
    )


def _place(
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
    auto = "bfloat16" if machine.cuda else "float32"
    return Job(
        recipe=recipe,
        machine=machine,
        student=student,
        teacher=teacher,
        training=training,
        max_length=length,
        teacher_context=min(context, teacher.context_length) if teacher else context,
        teacher_tp=_tensor_parallel_size(recipe, machine, teacher) if teacher else 1,
        dtype=auto if recipe.dtype == "auto" else recipe.dtype,
    )


def _tensor_parallel_size(recipe: Recipe, machine: Machine, teacher: ModelShape) -> int:
    asked, gpus = recipe.teacher.tensor_parallel_size, machine.ranks_per_node
    valid = [tp for tp in range(1, teacher.heads + 1) if teacher.splits_over(tp)]
    if machine.cuda:  # on CPU the workers are only processes, so any number of ranks will do
        valid = [tp for tp in valid if gpus % tp == 0]
    if asked is None:
        return valid[-1] if machine.cuda else 1
    if asked not in valid:
        reason = f"it must divide the {gpus} GPUs of a node"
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


def _usable(machine: Machine) -> float:
    # A host can page, so there the headroom only limits the caches.
    return machine.memory * (1 - HEADROOM) if machine.cuda else machine.memory


def _fits(job: Job) -> bool:
    return peak(phases(job, *cache_sizes(job))) <= _usable(job.machine)


def _problems(job: Job, memory: Phases) -> Iterator[str]:
    for cache in caches(job):
        if cache.given is not None and cache.given < cache.least:
            yield (
                f"{cache.section}.kv_cache_gib cannot hold one full-length sequence, which needs "
                f"{gib(cache.least)}. Raise it, or remove it to have it sized for you."
            )
    machine = job.machine
    if peak(memory) <= _usable(machine):
        return
    if not machine.cuda:
        yield (
            f"This machine has no GPU, and on CPU the recipe needs {gib(peak(memory))} of RAM "
            f"where there is {gib(machine.memory)}. {_gpus_needed(job, GPU_80GB, '80 GB')} "
            "To try the method on this machine, use `--recipe toy`."
        )
    else:
        for phase, items in memory.items():
            if sum(items.values()) > _usable(machine):
                largest = max(items, key=lambda item: items[item])
                yield (
                    f"{phase.capitalize()} needs {gib(sum(items.values()))} per GPU, and "
                    f"{gib(_usable(machine))} is usable. The largest part is {largest}, "
                    f"{gib(items[largest])}."
                )
        yield _gpus_needed(job, machine.memory, gib(machine.memory))
    if changes := [change for change, changed in _alternatives(job) if _fits(changed)]:
        yield f"Any one of these makes it fit here: {'; '.join(changes)}."


def _gpus_needed(job: Job, memory: int, label: str) -> str:
    recipe = _with(job.recipe, "teacher", tensor_parallel_size=None)
    for gpus in GPU_COUNTS:
        machine = Machine(min(gpus, 8), max(1, gpus // 8), memory, cuda=True)
        if _fits(_place(recipe, machine, job.student, job.teacher, job.training)):
            return f"It needs at least {gpus} x {label} GPU{'s' if gpus > 1 else ''}."
    return f"Even {GPU_COUNTS[-1]} x {label} GPUs are too small: use larger ones or smaller models."


def _alternatives(job: Job) -> Iterator[tuple[str, Job]]:
    """Single changes that save memory. Only those that are enough get suggested."""

    def changed(recipe: Recipe) -> Job:
        return _place(recipe, job.machine, job.student, job.teacher, job.training)

    recipe = job.recipe
    for section, key, value in (
        ("student", "kv_cache_gib", None),
        ("teacher", "kv_cache_gib", None),
        ("teacher", "tensor_parallel_size", None),
        ("train", "gradient_checkpointing", True),
        ("synthesis", "prefill_chunk", 512),
        ("synthesis", "max_in_flight", 32),
    ):
        text = "null" if value is None else str(value).lower()
        yield f"{section}.{key}={text}", changed(_with(recipe, section, **{key: value}))
    yield "dtype=bfloat16", replace(job, dtype="bfloat16")
    length = job.max_length // 2
    while length >= 1024:
        shorter = changed(recipe.model_copy(update={"max_length": length}))
        if _fits(shorter):
            yield f"max_length={length}", shorter
            break
        length //= 2
    yield "a teacher on another machine (teacher.url)", replace(job, teacher=None)


def _with(recipe: Recipe, section: str, **values: object) -> Recipe:
    return recipe.model_copy(update={section: getattr(recipe, section).model_copy(update=values)})


def _with_ample_memory(job: Job) -> Job:
    return replace(job, machine=replace(job.machine, memory=2**60))


def _notes(job: Job) -> Iterator[str]:
    if job.max_length < job.recipe.max_length:
        yield f"max_length is lowered to the student's context, {job.max_length:,} tokens."
    if job.teacher_context < job.max_length:
        yield (
            f"The teacher's context is {job.teacher_context:,} tokens, less than max_length, "
            "so it cannot read or write the end of a longer trajectory."
        )
    if not job.machine.cuda and cache_sizes(job) != cache_sizes(_with_ample_memory(job)):
        yield "RAM is short, so the KV caches are smaller than usual and synthesis is slower."
    if job.teacher and job.teacher.quantisation not in ("", "mxfp4"):
        yield f"The teacher's {job.teacher.quantisation} weights are counted as {job.dtype}."
