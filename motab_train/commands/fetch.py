"""`fetch`: all that a recipe reads from the hub, for a machine that has no network."""

import logging

from motab_train.config.settings import Recipe
from motab_train.data import read_conversations, recipe_questions
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.methods import find_method
from motab_train.run.sources import built_in_name, locate, located
from motab_train.utils.hub import model_folder, pinned

log = logging.getLogger(__name__)


def fetch(written: Recipe, revisions: dict[str, str] | None = None) -> None:
    """`revisions` are those of a run that has begun. Loads no weights, and builds the toys."""
    taught = find_method(written.method).needs_teacher
    recipe = located(written, teacher=taught, questions=True)
    models = {recipe.student.model: True}
    for teacher in (recipe.teacher, *recipe.teachers.values()) if taught else ():
        if teacher.model != "self":  # of a served teacher, only the tokenizer is read here
            name = locate(teacher.model)
            models[name] = models.get(name, False) or not teacher.url
    revisions = dict(revisions or {})
    with pinned(revisions):
        for name in models:  # a wrong name should not wait for a long download
            model_folder(name, weights=False)
        recipe_questions(recipe, built_in_name(written.data.path))
        if mix := recipe.train.mix.path:
            log.info("Conversations: %s from %s.", f"{len(read_conversations(locate(mix))):,}", mix)
        load_benchmarks(recipe)
        for name, weights in models.items():
            model_folder(name, weights)
    for key, commit in revisions.items():
        log.info("Fetched %s at %s.", key, commit[:12])
    log.info("The recipe now runs with HF_HUB_OFFLINE=1, wherever this cache (HF_HOME) is seen.")
