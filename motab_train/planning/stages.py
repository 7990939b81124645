"""A plan for each stage. All keep the same ranks and the same student engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from motab_train.config.recipe import Stage, with_values
from motab_train.errors import UserError
from motab_train.methods import Method
from motab_train.planning.memory import GIB, Machine
from motab_train.planning.plan import Plan, make_plan


@dataclass(frozen=True)
class Demand:
    stage: Stage  # with its models located
    method: Method | None  # None to load the recipe's
    teacher: bool


def plan_stages(demands: Sequence[Demand], machine: Machine, training: bool = True) -> list[Plan]:
    def plan(demand: Demand, machine: Machine, keys: dict[str, object]) -> Plan:
        return make_plan(
            with_values(demand.stage.recipe, keys),
            machine,
            teacher=demand.teacher,
            training=training,
            method=demand.method,
            first_round=demand.stage.first_round,
        )

    plans = [plan(demand, machine, {}) for demand in demands]
    if len({(one.job.teacher_gpus, one.student_kv_bytes, one.dtype) for one in plans}) == 1:
        return plans
    if len({one.dtype for one in plans}) > 1:
        raise UserError("The stages' models would run in different dtypes. Set `dtype`.")

    gpus = _teacher_gpus(plans)
    beside_teacher = replace(machine, ranks_per_node=machine.ranks_per_node - gpus)

    def on_the_same_ranks(keys: dict[str, object]) -> list[Plan]:
        return [
            plan(demand, machine, {"teacher.gpus": gpus, **keys})
            if alone.job.teacher
            else plan(demand, machine if alone.job.teacher_gpus else beside_teacher, keys)
            for demand, alone in zip(demands, plans, strict=True)
        ]

    least = min(one.student_kv_bytes for one in on_the_same_ranks({}))
    agreed = on_the_same_ranks({"student.kv_cache_gib": least / GIB})
    if len({one.job.ranks for one in agreed}) > 1:
        raise UserError("The stages' teachers leave the student different GPUs. Set their `gpus`.")
    return agreed


def _teacher_gpus(plans: Sequence[Plan]) -> int:
    """How many of a node's GPUs are the teachers' alone."""
    asked = {plan.job.recipe.teacher.gpus for plan in plans if plan.job.teacher} - {None}
    if len(asked) > 1:
        raise UserError("The stages ask for different teacher.gpus. Set it once, for the run.")
    return (asked.pop() or 0) if asked else max(plan.job.teacher_gpus for plan in plans)
