"""Calibrating a boundary of the user's own, which must rise with gamma0."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cache

from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.diagnostics import calibration
from motab_train.diagnostics.survey import Trace, traces
from motab_train.methods import Method, ScoredStep
from motab_train.methods._decisions import PAPER
from motab_train.store.trajectory import Trajectory

_GRID = 4096  # values of gamma0 between 0 and 1


def has_own_boundary(method: Method) -> bool:
    return (method.decisions or PAPER).boundary is not None


def traces_under(method: Method, recipe: Recipe, sample: Iterable[Trajectory]) -> list[Trace]:
    """Under the user's boundary, a step's value becomes the gamma0 above which it is unsafe."""
    if (boundary := (method.decisions or PAPER).boundary) is None:
        return traces(sample)

    @cache
    def at(point: int) -> Recipe:
        settings = recipe.motab.model_copy(update={"gamma0": point / _GRID})
        return recipe.model_copy(update={"motab": settings})

    def threshold(steps: Sequence[ScoredStep]) -> float:
        unsafe = lambda point: steps[-1].value < boundary(steps, at(point))  # noqa: E731
        return (bisect_left(range(_GRID + 1), True, key=unsafe) - 0.5) / _GRID

    def trace(t: Trajectory) -> Trace:
        [plain] = traces([t])
        standing: list[ScoredStep] = []
        values, revisions = [], {}
        for n, (step, v, h) in enumerate(
            zip(t.steps, plain.values, plain.entropies, strict=True), 1
        ):
            ids = tuple(t.token_ids[step.start : step.end]) if step.start else ()
            standing.append(
                ScoredStep(ids, step.text, value=v, entropy=h, withdrawn=step.withdrawn)
            )
            values.append(threshold(standing))
            if n in plain.revisions:
                v, h = plain.revisions[n]
                needless = ScoredStep((), recipe.motab.revision_text, value=v, entropy=h)
                revisions[n] = threshold([*standing, needless]), 0.0
                standing = [step for step in standing if not step.withdrawn]
        return Trace(values, [0.0] * len(values), plain.correct, revisions, plain.forced)

    return list(map(trace, sample))


def grid_under(
    method: Method, recipe: Recipe, sample: Sequence[Trajectory]
) -> list[calibration.Cell]:
    cells, own = [], method.decisions or PAPER
    for alpha in calibration.ALPHAS:
        found = traces_under(method, with_values(recipe, {"motab.alpha": alpha}), sample)
        cells += [calibration.cell(found, gamma0, alpha) for gamma0 in calibration.GAMMAS]
    unknown = {"mean_backtrack_depth": None} if own.boundary or own.backtrack else {}
    return [cell | unknown for cell in cells]
