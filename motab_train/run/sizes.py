"""How much work a recipe holds, as far as can be known without a network."""

from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.evaluation.benchmarks import load_benchmark
from motab_train.evaluation.named import PROTOCOLS, known_name
from motab_train.questions import recipe_questions
from motab_train.run.sources import built_in_name, locate

_HUB_QUESTIONS = {"GAIR/LIMO-v2": 800, "GAIR/LIMO": 817}
_BENCHMARK_QUESTIONS = {
    "aime24": 30,
    "aime25": 30,
    "math500": 500,
    "gpqa_diamond": 198,
    "ifeval": 541,
}


def count_questions(recipe: Recipe) -> int | None:
    data = recipe.data
    if data.path and Path(path := locate(data.path)).exists():
        here = recipe.model_copy(update={"data": data.model_copy(update={"path": path})})
        return len(recipe_questions(here, built_in_name(data.path)))
    known = None if data.where else _HUB_QUESTIONS.get(data.path.removeprefix("hf://datasets/"))
    return min(filter(None, (known, data.limit, data.sample)), default=None)


def count_responses(recipe: Recipe) -> int:
    """Of one evaluation. Call with the benchmarks located."""
    total, settings = 0, recipe.eval
    for entry in settings.benchmarks:
        if name := known_name(entry.partition("=")[0]):
            questions = min(
                _BENCHMARK_QUESTIONS[name], settings.limit or _BENCHMARK_QUESTIONS[name]
            )
            total += questions * (settings.samples or PROTOCOLS[name].samples)
        else:
            benchmark = load_benchmark(entry, recipe)
            total += len(benchmark.items) * benchmark.samples
    return total
