"""Turning the names in a recipe into things that can be loaded."""

import os
from pathlib import Path

from motab_train import toy
from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe, TeacherSettings
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import _resolve

_EXAMPLES = {"example:math": Path(__file__).parents[1] / "questions" / "example_math.jsonl"}


def built_in_name(name: str) -> str | None:
    """The name itself, if it stands for a file of our own."""
    return name if name in _EXAMPLES or name.startswith("toy:") else None


def locate(name: str) -> str:
    return str(_EXAMPLES[name]) if name in _EXAMPLES else os.path.expanduser(toy.resolve(name))


def located(recipe: Recipe, *, teacher: bool, questions: bool) -> Recipe:
    """The recipe with built-in names replaced by paths. The toy models are built if need be."""
    needed = {"student.model": recipe.student.model}
    needed |= {"teacher.model": recipe.teacher.model} if teacher else {}
    needed |= {f"teachers.{n}.model": t.model for n, t in recipe.teachers.items() if teacher}
    needed |= {"data.path": recipe.data.path} if questions else {}
    if missing := [key for key, name in needed.items() if not name]:
        raise UserError(f"The recipe needs {' and '.join(missing)}. Add {missing[0]}=...")
    paths = {key: locate(name) for key, name in needed.items()}
    benchmarks = [locate(name) for name in recipe.eval.benchmarks]
    optional = {"eval.validation": recipe.eval.validation, "train.mix.path": recipe.train.mix.path}
    paths |= {key: locate(name) for key, name in optional.items() if name}
    return with_values(recipe, {**paths, "eval.benchmarks": benchmarks})


def _models(recipe: Recipe, teacher: bool) -> dict[str, tuple[str, bool]]:
    """Each key that names a model, with that model and whether its weights are loaded here."""
    entries: dict[str, TeacherSettings] = {"teacher": recipe.teacher}
    entries |= {f"teachers.{name}": entry for name, entry in recipe.teachers.items()}
    models = {"student.model": (recipe.student.model, True)}
    for key, entry in entries.items() if teacher else ():
        model = recipe.student.model if entry.model == "self" else entry.model
        models[f"{key}.model"] = model, not entry.url
    return models


def _validation(recipe: Recipe) -> tuple[list[str], str | None]:
    """All the benchmarks to evaluate, and the name of the one that `eval.validation` marks."""
    entries, marked = recipe.eval.benchmarks, recipe.eval.validation
    names = [_resolve(entry)[0] for entry in entries]
    if marked is None or marked in names:
        return entries, marked
    return entries + [marked] * (marked not in entries), _resolve(marked)[0]
