"""Putting a recipe's stages on a machine. It needs only the models' configs, and writes nothing."""

import logging
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from motab_train.config.recipe import Stage, stages_of, with_values
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import Method, assumed_method, find_method
from motab_train.methods.keys import check_options
from motab_train.planning import Machine, Plan, check_access
from motab_train.planning.render import choices
from motab_train.planning.stages import Demand, plan_stages
from motab_train.run import checks, reuse
from motab_train.run.resources import check_disk, check_shared_memory, this_machine
from motab_train.run.setup import Verb
from motab_train.run.sources import located, named_models
from motab_train.store.migrations import stored_stages
from motab_train.store.run_dir import RunDir
from motab_train.utils.hub import pinned
from motab_train.utils.machine import check_sharing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Placed:
    stage: Stage  # as the user named things
    recipe: Recipe  # with paths for the built-in names, and the `max_length` that fits
    plan: Plan
    uses_teacher: bool


def check_fit(written: Recipe, verb: Verb) -> list[Placed]:
    if verb is Verb.EVAL:
        checks.check_evaluated(written)
    stages = place(written, verb)
    said: set[str] = set()
    for placed in stages:
        plan = placed.plan
        if not plan.fits:
            where = [f"From round {placed.stage.first_round} on:"] if len(stages) > 1 else []
            raise UserError("\n".join([*where, *plan.problems]))
        if plan.job.machine.cuda and plan.teachers_per_node and not plan.job.teacher_gpus:
            check_sharing()
        check_shared_memory(plan.job)
        check_disk(plan.job, _folder(written))
        for level, lines in ((logging.INFO, choices(plan.job)), (logging.WARNING, plan.notes)):
            for line in lines:
                if line not in said:
                    log.log(level, "%s", line)
            said.update(lines)
        for key, (model, is_local) in named_models(placed.recipe, placed.uses_teacher).items():
            if is_local:
                with _at_the_runs_commits(written):
                    check_access(model, key)
    return stages


def place(written: Recipe, verb: Verb) -> list[Placed]:
    """On this machine, whether or not they fit. A verb that is no run has one stage."""
    stages = _stages_for(written, verb)
    demands = []
    for stage in stages:
        method = None if verb is Verb.EVAL else find_method(stage.recipe.method)
        teacher = verb is not Verb.EVAL
        if method and verb.owns_run:
            teacher = _uses_teacher(stage, method)
        recipe = located(stage.recipe, teacher=teacher, questions=verb is not Verb.EVAL)
        demands.append(Demand(replace(stage, recipe=recipe), method, teacher))
    teachers = [one for d in demands if d.teacher for one in d.stage.recipe.all_teachers]
    machine = this_machine(max((teacher.gpus or 0 for teacher in teachers), default=0))
    with _at_the_runs_commits(written):
        plans = plan_stages(demands, machine, training=verb is Verb.TRAIN)
    return _placed(stages, demands, plans)


def place_on(written: Recipe, machine: Machine) -> list[Placed]:
    """For training on another machine. A user's method is not run, and is taken to be the usual."""
    stages = stages_of(written)
    demands = []
    for stage in stages:
        method = assumed_method(stage.recipe)
        check_options(method, stage.recipe)
        teacher = _uses_teacher(stage, method)
        recipe = located(stage.recipe, teacher=teacher, questions=False)
        demands.append(Demand(replace(stage, recipe=recipe), method, teacher))
    with _at_the_runs_commits(written):
        return _placed(stages, demands, plan_stages(demands, machine))


def _at_the_runs_commits(recipe: Recipe) -> AbstractContextManager[None]:
    folder = _folder(recipe)
    info = folder.info()
    return pinned(dict(info.revisions) if info and folder.has_results() else {})


def _placed(stages: list[Stage], demands: list[Demand], plans: list[Plan]) -> list[Placed]:
    placed = []
    for stage, demand, plan in zip(stages, demands, plans, strict=True):
        recipe = with_values(demand.stage.recipe, {"max_length": plan.max_length})
        placed.append(Placed(stage, recipe, plan, demand.teacher))
    return placed


def _stages_for(written: Recipe, verb: Verb) -> list[Stage]:
    if verb.owns_run:
        return stages_of(written, extensions(written))
    if verb is Verb.EVAL:
        return [Stage(1, with_values(written, {"stages": []}))]
    stages = stages_of(written)
    monitored = (stage for stage in stages if find_method(stage.recipe.method).monitors)
    return [Stage(1, with_values(next(monitored, stages[0]).recipe, {"synthesis.reuse": None}))]


def extensions(written: Recipe) -> list[int]:
    """The rounds after which `rounds` was raised. A stage that has begun keeps its schedule."""
    folder = _folder(written)
    if not (folder.info() and folder.has_trained()):
        return []
    rounds = set(folder.record().extended_after)
    first, inputs = max(stored_stages(folder).items())
    if folder.has_trained_in(first):
        rounds.add(int(inputs["rounds"]))
    return sorted(round for round in rounds if round < written.rounds)


def _uses_teacher(stage: Stage, method: Method) -> bool:
    if stage.recipe.synthesis.reuse:
        return method.needs_teacher and reuse.lacks_targets(stage, method)
    return method.needs_teacher


def _folder(recipe: Recipe) -> RunDir:
    return RunDir(Path(recipe.output_dir).expanduser())
