"""Which of a recipe's keys a run reads, from what its method declares."""

from pathlib import Path

from motab_train.config.recipe import SHIPPED, flatten, load_recipe
from motab_train.config.settings import ATTEMPT_FIELDS, Recipe
from motab_train.errors import UserError, nearest
from motab_train.methods import METHODS
from motab_train.methods.protocols import Method
from motab_train.utils import user_code

_SECTIONS = ("motab", "imitkd", "skd", "opd", "dasd")
_CALIBRATION = ("motab.target_backtrack_rate", "motab.min_backtrack_rate")


def is_read(key: str, method: Method, recipe: Recipe) -> bool:
    section, _, name = key.partition(".")
    if section in ("teacher", "teachers"):
        return method.needs_teacher
    if section == "method_options":
        return method.options is None or name.partition(".")[0] in method.options
    if key == "loss.beta":
        return method.loss_of(recipe) == "jsd"
    if key == "loss.top_k" and method.sets_target_k(recipe):
        return False
    if key == "opd.top_k" and recipe.method in METHODS:
        return method.sets_target_k(recipe)
    if section == "loss" and name != "kind":
        return method.loss_of(recipe) != "cross_entropy"
    if key == "train.mix.share":
        return recipe.train.mix.path is not None
    if key in _CALIBRATION:
        return method.monitors
    if section not in _SECTIONS or key == "motab.drop_wrong" or method.reads is None:
        return True
    return section in method.reads or key in method.reads


def makes_attempts(method: Method, recipe: Recipe) -> bool:
    """Whether a round begins with the student's whole answers, graded."""
    is_shown = any(teacher.shows(*ATTEMPT_FIELDS) for teacher in recipe.all_teachers)
    is_wanted = bool(recipe.synthesis.pass_rate) or (is_shown and method.needs_teacher)
    return is_wanted and not recipe.synthesis.reuse


def grades_attempts(method: Method, recipe: Recipe) -> bool:
    is_shown = any(teacher.shows("feedback", "right_attempt") for teacher in recipe.all_teachers)
    return makes_attempts(method, recipe) and (is_shown or bool(recipe.synthesis.pass_rate))


def follows_errors(method: Method, recipe: Recipe) -> bool:
    """Whether the user has left it to the student's errors how often the teacher corrects."""
    motab = recipe.motab
    return method.monitors and motab.gamma0 is None and motab.target_backtrack_rate is None


def grades(method: Method, recipe: Recipe) -> bool:
    """Whether a verdict may decide a sample. A user's own code can always ask for one."""
    motab = recipe.motab
    asked = motab.drop_wrong or (method.monitors and motab.breach_on_wrong)
    asked = asked or follows_errors(method, recipe)
    own = recipe.method not in METHODS
    return asked or own or grades_attempts(method, recipe) or method.needs_answers(recipe)


def check_options(method: Method, recipe: Recipe) -> None:
    for name in recipe.method_options:
        if method.options and name not in method.options:
            raise UserError(
                f"{recipe.method} has no method_options.{name}. {nearest(name, method.options)}"
            )


def unread_keys(method: Method, recipe: Recipe) -> list[str]:
    """Those that are set and have no effect. Raises for a mistyped option."""
    check_options(method, recipe)
    defaults = flatten(Recipe().model_dump())
    shipped = flatten(_shipped(recipe).model_dump())
    values = flatten(recipe.model_dump())
    chosen = [
        key for key, value in values.items() if value not in (defaults.get(key), shipped.get(key))
    ]
    unread = [key for key in chosen if not is_read(key, method, recipe)]
    return unread + _unnamed_options(method, recipe)


def _shipped(recipe: Recipe) -> Recipe:
    """The shipped recipe that the command names, whose values the user did not choose."""
    if recipe.origin and Path(recipe.origin[0]).parent == SHIPPED.resolve():
        return load_recipe(recipe.origin[0])
    return Recipe()


def _unnamed_options(method: Method, recipe: Recipe) -> list[str]:
    """A method that declares no options cannot be reading one that its file never names."""
    file = Path(user_code.split(recipe.method)[0]).expanduser()
    if method.options is not None or not file.is_file():
        return []
    code = file.read_text(errors="replace")
    return [f"method_options.{name}" for name in recipe.method_options if name not in code]
