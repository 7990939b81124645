"""The entries of `teachers`, each of which is planned as if it were `teacher`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.planning.models import model_shape
from motab_train.planning.shape import ModelShape


def teacher_shape(recipe: Recipe) -> ModelShape | None:
    """None for a teacher that is served elsewhere."""
    if recipe.teacher.url:
        return None
    return model_shape(recipe.teacher_model, "teacher.model", recipe.teacher.engine_args)


def each_teacher(recipe: Recipe) -> dict[str | None, tuple[Recipe, ModelShape | None]]:
    found: dict[str | None, tuple[Recipe, ModelShape | None]] = {}
    for name in recipe.teachers:
        with named(name):
            found[name] = (taught := recipe._taught_by(name)), teacher_shape(taught)
    return found


def in_keys_of(name: str | None, text: str) -> str:
    """Makes a message about `teacher` name that entry's keys. All teachers share `gpus`."""
    if name is None:
        return text
    return re.sub(r"(?<![\w/.-])teacher\.(?!gpus)(?=[a-z])", lambda _: f"teachers.{name}.", text)


@contextmanager
def named(name: str | None) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(in_keys_of(name, str(error))) from None
