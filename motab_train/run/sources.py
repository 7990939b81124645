"""Turning the names in a recipe into things that can be loaded, and counting what they hold."""

import os
from collections.abc import Sequence
from pathlib import Path

from motab_train import toy
from motab_train.config.recipe import load_recipe, with_values
from motab_train.config.settings import Recipe, TeacherSettings
from motab_train.data import recipe_questions
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import PROTOCOLS, known_name, load_benchmark, resolve_entry
from motab_train.store.run_dir import RunDir

_EXAMPLES = {"example:math": Path(__file__).parents[1] / "data" / "example_math.jsonl"}


def built_in_name(name: str) -> str | None:
    """The name itself, if it stands for a file of our own."""
    return name if name in _EXAMPLES or name.startswith("toy:") else None


def locate(name: str) -> str:
    return str(_EXAMPLES[name]) if name in _EXAMPLES else os.path.expanduser(toy.resolve(name))


def located(recipe: Recipe, *, teacher: bool, questions: bool) -> Recipe:
    """The recipe with built-in names replaced by paths. The toy models are built if need be."""
    needed = {"student.model": recipe.student.model}
    if teacher:
        needed |= {f"{key}.model": entry.model for key, entry in _teachers(recipe).items()}
    if questions:
        needed["data.path"] = recipe.data.path
    missing = [key for key, name in needed.items() if not name]
    if missing:
        raise UserError(f"The recipe needs {' and '.join(missing)}. Add {missing[0]}=...")
    paths = {key: locate(name) for key, name in needed.items()}
    benchmarks = [locate(name) for name in recipe.eval.benchmarks]
    optional = {"eval.validation": recipe.eval.validation, "train.mix.path": recipe.train.mix.path}
    paths |= {key: locate(name) for key, name in optional.items() if name}
    return with_values(recipe, {**paths, "eval.benchmarks": benchmarks})


def recipe_of_final(arguments: Sequence[str]) -> Recipe:
    """For `eval RUN [key=value ...]`: the run's recipe, with its trained student."""
    folder = RunDir(Path(os.path.expanduser(arguments[0] if arguments else "")))
    if not arguments or folder.info() is None:
        cause = f"{arguments[0]} is not a run's folder. " if arguments else ""
        raise UserError(f"{cause}Use `eval RUN [key=value]` or `eval --recipe R [key=value]`.")
    file = folder.path / "recipe.yaml"
    if not folder.has_final():
        student = folder.kept_student(folder.rounds_done()) or "MODEL"
        raise UserError(
            f"{folder.path} has no final/. Let it finish, or name another student: "
            f"motab-train eval --recipe {file} student.model={student}"
        )
    # The folder may have been moved since the recipe named it.
    own = {"student.model": folder.path / "final", "output_dir": folder.path}
    typed = {argument.partition("=")[0].strip() for argument in arguments[1:]}
    recipe = load_recipe(str(file), arguments[1:])
    return with_values(recipe, {key: str(path) for key, path in own.items() if key not in typed})


def named_models(recipe: Recipe, teacher: bool) -> dict[str, tuple[str, bool]]:
    """Each key that names a model, with that model and whether its weights are loaded here."""
    models = {"student.model": (recipe.student.model, True)}
    if teacher:
        for key, entry in _teachers(recipe).items():
            model = recipe.student.model if entry.model == "self" else entry.model
            models[f"{key}.model"] = model, not entry.url
    return models


def _teachers(recipe: Recipe) -> dict[str, TeacherSettings]:
    further = {f"teachers.{name}": entry for name, entry in recipe.teachers.items()}
    return {"teacher": recipe.teacher, **further}


def with_validation(recipe: Recipe) -> tuple[list[str], str | None]:
    """All the benchmarks to evaluate, and the name of the one that `eval.validation` marks."""
    entries, marked = recipe.eval.benchmarks, recipe.eval.validation
    names = [resolve_entry(entry)[0] for entry in entries]
    if marked is None or marked in names:
        return entries, marked
    if marked not in entries:
        entries = [*entries, marked]
    return entries, resolve_entry(marked)[0]


_HUB_QUESTIONS = {"GAIR/LIMO-v2": 800, "GAIR/LIMO": 817}
_BENCHMARK_QUESTIONS = {
    "aime24": 30,
    "aime25": 30,
    "math500": 500,
    "gpqa_diamond": 198,
    "ifeval": 541,
}


def count_questions(recipe: Recipe) -> int | None:
    """As far as can be known without a network."""
    data = recipe.data
    path = locate(data.path)
    if data.path and Path(path).exists():
        here = recipe.model_copy(update={"data": data.model_copy(update={"path": path})})
        return len(recipe_questions(here, built_in_name(data.path)))
    known = None if data.where else _HUB_QUESTIONS.get(data.path.removeprefix("hf://datasets/"))
    return min(filter(None, (known, data.limit, data.sample)), default=None)


def count_responses(recipe: Recipe) -> int:
    """Of one evaluation. Call with the benchmarks located."""
    settings = recipe.eval
    total = 0
    for entry in settings.benchmarks:
        name = known_name(entry.partition("=")[0])
        if name:
            questions = min(
                _BENCHMARK_QUESTIONS[name], settings.limit or _BENCHMARK_QUESTIONS[name]
            )
            total += questions * (settings.samples or PROTOCOLS[name].samples)
        else:
            benchmark = load_benchmark(entry, recipe)
            total += len(benchmark.items) * benchmark.samples
    return total
