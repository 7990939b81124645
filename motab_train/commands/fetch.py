"""`fetch`: all that a recipe reads from the hub, for a machine that has no network."""

import logging

from motab_train.config.recipe import stages_of, with_values
from motab_train.config.settings import Recipe
from motab_train.data import read_conversations, recipe_questions
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.methods import find_method
from motab_train.run.sources import built_in_name, located, named_models, with_validation
from motab_train.utils.hub import fetching, model_folder, pinned

log = logging.getLogger(__name__)


def fetch(written: Recipe, revisions: dict[str, str] | None = None) -> None:
    """`revisions` are those of a run that has begun. Loads no weights, and builds the toys."""
    revisions = dict(revisions or {})
    with pinned(revisions), fetching():
        models = [model for stage in stages_of(written) for model in _all_but_weights(stage.recipe)]
        recipe = located(written, teacher=False, questions=False)
        load_benchmarks(with_values(recipe, {"eval.benchmarks": with_validation(recipe)[0]}))
        for name, needs_weights in models:
            model_folder(name, needs_weights)
    for key, commit in revisions.items():
        log.info("Fetched %s at %s.", key, commit[:12])
    log.info("The recipe now runs with HF_HUB_OFFLINE=1, wherever this cache (HF_HOME) is seen.")


def _all_but_weights(written: Recipe) -> list[tuple[str, bool]]:
    """A wrong name should not wait for a long download. Returns the stage's models."""
    needs_teacher = find_method(written.method).needs_teacher
    recipe = located(written, teacher=needs_teacher, questions=True)
    models = list(named_models(recipe, needs_teacher).values())
    for name, _ in models:
        model_folder(name, weights=False)
    recipe_questions(recipe, built_in_name(written.data.path))
    if recipe.train.mix.path:
        count = len(read_conversations(recipe.train.mix.path, recipe.data.encoding)[0])
        log.info("Conversations: %s from %s.", f"{count:,}", recipe.train.mix.path)
    return models
