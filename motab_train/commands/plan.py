"""`plan`: memory, placement and time, stage by stage. It runs none of a user's code."""

from dataclasses import replace

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import METHODS
from motab_train.planning import Machine
from motab_train.planning.render import assumptions, duration
from motab_train.run.placing import place_on
from motab_train.run.sources import count_questions, count_responses
from motab_train.utils.console import printable


def print_plan(written: Recipe, machine: Machine) -> None:
    stages = place_on(written, machine)
    responses = count_responses(stages[0].recipe)
    sections, seconds = [], []
    for number, placed in enumerate(stages, 1):
        recipe, plan, rounds = placed.recipe, placed.plan, placed.stage.rounds
        if recipe.method not in METHODS:
            plan = replace(plan, notes=(assumptions(plan.job), *plan.notes))
        if len(stages) > 1:
            sections.append(f"== Stage {number}: {recipe.method}, to round {rounds[-1]}")
        questions = count_questions(recipe)
        sections.append(plan.render(questions, responses, has_more=number < len(stages)))
        seconds.append(plan.seconds(questions, responses))
    if len(stages) > 1 and None not in seconds:
        sections.append(f"The whole run takes about {duration(sum(filter(None, seconds)))}.")
    print(printable("\n\n".join(sections)))
    if not all(placed.plan.fits for placed in stages):
        raise UserError("The recipe does not fit; the plan says what to change.")
