"""A recipe's plan for a machine: where its models run, and the sizes of their caches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import Method
from motab_train.planning.caches import cache_sizes, cache_tokens
from motab_train.planning.memory import STUDENT_ALONE, Job, Machine, Phases, Work, phases
from motab_train.planning.models import model_shape, teacher_shape
from motab_train.planning.placement import place
from motab_train.planning.render import problems, render
from motab_train.planning.timing import per_round, run_seconds


@dataclass(frozen=True)
class Plan:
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

    def render(
        self, questions: int | None = None, responses: int = 0, has_more: bool = False
    ) -> str:
        """`responses` are those of one evaluation. With `has_more`, further stages follow."""
        return render(self.job, self.problems, self.notes, questions, responses, has_more)

    def seconds(self, questions: int | None, responses: int = 0) -> float | None:
        """The stage's estimate. None without a number of questions, or if it does not fit."""
        if not (questions and self.fits):
            return None
        count = per_round(self.job.recipe, questions)
        seconds, _ = run_seconds(self.job, count, responses)
        return seconds["the whole run"]


def make_plan(
    recipe: Recipe,
    machine: Machine,
    *,
    teacher: bool = True,
    training: bool = True,
    method: Method | None = None,
    first_round: int = 1,
) -> Plan:
    """Leave out `teacher` or `training` for a verb that does without it.

    Without `method` the recipe's is loaded, which runs a user's file.
    """
    if min(machine.ranks_per_node, machine.nodes, machine.memory) <= 0:
        raise UserError("The numbers of GPUs and nodes, and the memory, must be above 0.")
    student_shape = model_shape(recipe.student.model, "student.model", recipe.student.engine_args)
    if student_shape.quantisation and training:
        raise UserError(
            f"student.model is quantised ({student_shape.quantisation}), so it cannot be trained. "
            "Name its unquantised weights."
        )
    if not teacher:
        recipe = recipe.model_copy(update={"teachers": {}})
    shape = teacher_shape(recipe) if teacher else None
    # An evaluation must not need the method's file.
    work = Work.of(recipe, method, first_round) if teacher or training else STUDENT_ALONE
    return _plan_of(place(recipe, machine, student_shape, shape, training, work))


def by_teacher(plan: Plan) -> dict[str | None, Plan]:
    """By the entry's name, or None for `teacher`, whose plan has the problems and notes of all.

    They agree on the student's side, except that a served teacher never swaps with it.
    """
    return {name: _plan_of(job) if name else plan for name, job in plan.job.by_teacher.items()}


def _plan_of(job: Job) -> Plan:
    student_kv, teacher_kv = cache_sizes(job)
    student_tokens, teacher_tokens = cache_tokens(job)
    memory = phases(job, student_kv, teacher_kv)
    return Plan(
        max_length=job.max_length,
        dtype=job.dtype,
        teacher_tp=job.teacher_tp,
        teachers_per_node=job.teachers_per_node,
        teacher_context=job.teacher_context,
        student_kv_bytes=student_kv,
        teacher_kv_bytes=teacher_kv,
        student_kv_tokens=student_tokens,
        teacher_kv_tokens=teacher_tokens,
        problems=tuple(problems(job, memory)),
        notes=tuple(_notes(job)),
        memory=memory,
        job=job,
    )


def _with_ample_memory(job: Job) -> Job:
    return replace(job, machine=replace(job.machine, memory=2**60), common_student_kv=None)


def _notes(job: Job) -> Iterator[str]:
    if job.max_length < job.recipe.max_length:
        yield f"max_length is lowered to the student's context, {job.max_length:,} tokens."
    if (job.recipe.eval.max_tokens or 0) >= job.student_context:
        yield f"The student's context of {job.student_context:,} tokens cuts eval.max_tokens."
    if not job.machine.cuda and cache_sizes(job) != cache_sizes(_with_ample_memory(job)):
        yield "RAM is short, so the KV caches are smaller than usual and synthesis is slower."
    for name, each in job.by_teacher.items():
        whose = f"teachers.{name}'s" if name else "The teacher's"
        model = each.teacher
        if each.teacher_context < job.max_length:
            yield (
                f"{whose} context is {each.teacher_context:,} tokens, less than max_length, "
                "so it cannot read or write the end of a longer trajectory."
            )
        if model and model.quantisation not in ("", "mxfp4") and not model.quantised_bits:
            yield f"{whose} {model.quantisation} weights are counted as {job.dtype}."
