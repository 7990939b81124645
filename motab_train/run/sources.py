"""Turning the names in a recipe into things that can be loaded."""

import os
from pathlib import Path

from motab_train import toy
from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.errors import UserError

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
    needed |= {"data.path": recipe.data.path} if questions else {}
    if missing := [key for key, name in needed.items() if not name]:
        raise UserError(f"The recipe needs {' and '.join(missing)}. Add {missing[0]}=...")
    paths = {key: locate(name) for key, name in needed.items()}
    benchmarks = [locate(name) for name in recipe.eval.benchmarks]
    return with_values(recipe, {**paths, "eval.benchmarks": benchmarks})
