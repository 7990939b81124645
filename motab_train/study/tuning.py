"""Choosing an arm's setting from a study's grid."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from motab_train.config.recipe import flatten
from motab_train.config.settings import Recipe
from motab_train.config.study import Keys, Study, plain
from motab_train.store.reader import RunResult, benchmark_name
from motab_train.store.record import stored_recipe
from motab_train.store.run_dir import RunDir, set_aside

log = logging.getLogger(__name__)


def choose(
    study: Study,
    arm: str,
    trials: Sequence[tuple[Keys, Recipe]],
    failed: Mapping[str, str],
    notes: list[str],
) -> Keys | None:
    """The point whose last round scores best, the first on a tie. None if every trial failed."""
    if not trials:
        return {}
    scored = []
    for point, trial in trials:
        folder = Path(trial.output_dir)
        if str(folder) in failed:
            notes.append(f"{arm}: the trial of {_text(point)} failed: {failed[str(folder)]}")
            continue
        metric = f"eval/{benchmark_name(trial.eval.benchmarks[0])}/pass@1"
        scores = RunResult(folder).by_round(metric)
        scored.append((scores[max(scores)], point))
    if not scored:
        return None
    best = max(scored, key=lambda pair: pair[0])[1]
    listed = "; ".join(f"{_text(point)}: {score:.1%}" for score, point in scored)
    log.info("\nOn validation, %s scores %s. It takes %s.", arm, listed, _text(best))
    for key, value in plain(best).items():
        grid = plain(study.grid[key])
        is_numeric = len(grid) > 1 and all(type(option) in (int, float) for option in grid)
        if is_numeric and value in (min(grid), max(grid)):
            notes.append(
                f"{arm}: the best {key}, {value:g}, is at the grid's edge, so a better one may lie "
                "beyond. Widen the grid."
            )
    return best


def set_aside_if_tuned_otherwise(recipe: Recipe, best: Keys) -> None:
    """A wider grid may choose another value. The runs of the old one are then not the arm's."""
    run = RunDir(Path(recipe.output_dir))
    stored = stored_values(run, best)
    if stored is None:
        return
    values = flatten(recipe.model_dump(mode="json"))
    if stored != {key: values.get(key) for key in best}:
        folder = set_aside(run.path.parent, [run.path])
        log.info("%s was run with %s, and is now in %s.", run.path, _text(stored), folder)


def stored_values(run: RunDir, keys: Keys) -> Keys | None:
    """What a run that has results set those keys to."""
    stored = stored_recipe(run) if run.info() else None
    if stored is None:
        return None
    values = flatten(stored.model_dump(mode="json"))
    return {key: values.get(key) for key in keys}


def _text(point: Keys) -> str:
    return " ".join(f"{key}={value}" for key, value in point.items())
