"""A plan for each of a recipe's teachers."""

from motab_train.config.settings import Recipe
from motab_train.planning.memory import Machine
from motab_train.planning.plan import Plan, _plan_of, make_plan


def plans(recipe: Recipe, machine: Machine, training: bool) -> dict[str | None, Plan]:
    """By the entry's name, or None for `teacher`, whose plan has the problems and notes of all.

    They agree on the student's side, except that a served teacher never swaps with it.
    """
    plan = make_plan(recipe, machine, training=training)
    return {name: _plan_of(job) if name else plan for name, job in plan.job._each.items()}
