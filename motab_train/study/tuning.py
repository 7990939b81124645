"""Choosing an arm's setting from a study's grid."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from motab_train.config.settings import Recipe
from motab_train.config.study import Keys, Study, plain, values_at
from motab_train.store.reader import benchmark_name
from motab_train.store.record import stored_recipe
from motab_train.store.run_dir import RunDir, set_aside
from motab_train.study.presentation import setting_text
from motab_train.study.results import FinishedRun
from motab_train.study.schema import GridPoint

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    best: Keys | None  # None if every point failed on some seed
    grid: list[GridPoint]
    notes: list[str]


def choose(study: Study, arm: str, failed: Mapping[str, str]) -> Choice:
    """The point whose last rounds score best on average. One that failed on any seed is out."""
    if not study.grid:
        return Choice({}, [], [])
    points = study.points()
    grid = []
    notes = []
    for point in points:
        by_seed = []
        for trial in study.trials_of(arm, point):
            failure = failed.get(trial.output_dir)
            by_seed.append(None if failure is not None else _score(trial))
            if failure is not None:
                what = f"{setting_text(point)} on seed {trial.seed}"
                notes.append(f"{arm}: the trial of {what} failed: {failure}")
        scores = [score for score in by_seed if score is not None]
        mean = fmean(scores) if scores == by_seed else None
        seeds = study.tuning_seeds()
        grid.append(
            GridPoint(keys=plain(point), seeds=seeds, by_seed=by_seed, mean=mean, chosen=False)
        )

    means = {index: row["mean"] for index, row in enumerate(grid) if row["mean"] is not None}
    if not means:
        return Choice(None, grid, notes)
    top = max(means.values())
    tied = [index for index, mean in means.items() if math.isclose(mean, top)]
    chosen = tied[_break_tie(study, arm, [points[index] for index in tied])]
    grid[chosen]["chosen"] = True
    best = points[chosen]
    log.info(
        "\n%s takes %s, which scores %.1f%% on validation.", arm, setting_text(best), 100 * top
    )
    if len(tied) > 1:
        listed = "; ".join(setting_text(points[index]) for index in tied)
        notes.append(
            f"{arm}: tuning ends in a tie of {listed}. It takes {setting_text(best)}. More "
            "validation questions, or more tune.seeds, may tell them apart."
        )
    return Choice(best, grid, [*notes, *_edge_notes(study, arm, best)])


def set_aside_if_tuned_otherwise(recipe: Recipe, best: Keys) -> None:
    """A wider grid may choose another value. The runs of the old one are then not the arm's."""
    run = RunDir(Path(recipe.output_dir))
    stored = stored_values(run, best)
    if stored is not None and stored != values_at(recipe, best):
        folder = set_aside(run.path.parent, [run.path])
        log.info("%s was run with %s, and is now in %s.", run.path, setting_text(stored), folder)


def stored_values(run: RunDir, keys: Keys) -> Keys | None:
    """What a run that has results set those keys to."""
    stored = stored_recipe(run) if run.info() else None
    return None if stored is None else values_at(stored, keys)


def _score(trial: Recipe) -> float | None:
    benchmark = benchmark_name(trial.eval.benchmarks[0])
    return FinishedRun(Path(trial.output_dir)).metric(f"eval/{benchmark}/pass@1", None)


def _break_tie(study: Study, arm: str, tied: Sequence[Keys]) -> int:
    """The one that the arm's runs already have, or else the middle one, furthest from a cliff."""
    for seed in study.seeds:
        for index, point in enumerate(tied):
            recipe = study.run(arm, seed, point)
            if stored_values(RunDir(Path(recipe.output_dir)), point) == values_at(recipe, point):
                return index
    return (len(tied) - 1) // 2


def _edge_notes(study: Study, arm: str, best: Keys) -> list[str]:
    notes = []
    for key, value in plain(best).items():
        options = plain(study.grid[key])
        is_numeric = len(options) > 1 and all(type(option) in (int, float) for option in options)
        if is_numeric and value in (min(options), max(options)):
            notes.append(
                f"{arm}: the best {key}, {value:g}, is at the grid's edge, so a better one may lie "
                "beyond. Widen the grid."
            )
    return notes
