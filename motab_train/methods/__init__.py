"""A method is a coroutine that writes one trajectory. docs/methods.md shows how to add one."""

import inspect

from motab_train.config.settings import Recipe
from motab_train.errors import UserError, nearest
from motab_train.methods import dasd, imitkd, motab, opd, rft, sft, skd
from motab_train.methods.protocols import Method, Passage, Sample, ScoredStep, Step, Task, Workload
from motab_train.utils import user_code

__all__ = [
    "METHODS",
    "Method",
    "Passage",
    "Sample",
    "ScoredStep",
    "Step",
    "Task",
    "Workload",
    "find_method",
]

METHODS = {
    "motab": motab.METHOD,
    "sft": sft.METHOD,
    "rft": rft.METHOD,
    "imitkd": imitkd.METHOD,
    "skd": skd.METHOD,
    "opd": opd.METHOD,
    "dasd": dasd.METHOD,
}


def check_method_name(name: str) -> None:
    """Imports nothing, so that merely reading a recipe runs no code."""
    if name not in METHODS and ":" not in name and "." not in name:
        raise UserError(
            f"method: '{name}' is not one of {', '.join(METHODS)}, or `module:name` for your own. "
            + nearest(name, METHODS)
        )


def find_method(name: str) -> Method:
    check_method_name(name)
    if name in METHODS:
        return METHODS[name]
    found = user_code.load("method", name)
    if isinstance(found, Method):
        return found
    if inspect.iscoroutinefunction(found):
        return Method(found)
    raise UserError(f"method: '{name}' must be an `async def` that takes a Task, or a Method.")


def assumed_method(recipe: Recipe) -> Method:
    """Runs no code. A user's method is taken to declare nothing, and to use a teacher if named."""
    check_method_name(recipe.method)
    if recipe.method in METHODS:
        return METHODS[recipe.method]
    user_code.require_file("method", recipe.method)
    return Method(_unread, needs_teacher=bool(recipe.teacher.model))


async def _unread(task: Task) -> Sample:
    raise NotImplementedError("An assumed method writes nothing.")
