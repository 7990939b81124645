"""A study's file: a recipe, the arms that change it, and the seeds."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, islice, product
from pathlib import Path
from typing import Any

from motab_train.config import plain_yaml
from motab_train.config.plain_yaml import Unquoted
from motab_train.config.recipe import SHIPPED, check_output_dir, flatten, load_recipe, merged
from motab_train.config.settings import Recipe
from motab_train.errors import UserError, nearest
from motab_train.utils.files import expand_home

STUDIES = SHIPPED.with_name("studies")
Keys = dict[str, Any]  # dotted, with values as YAML gave them
_FIELDS = ("recipe", "set", "arms", "seeds", "tune", "output_dir")
_FIRST_TUNING_SEED = 1000
_TUNING_SEEDS = 3
_MOST_TUNING_SEEDS = 100
_MOST_POINTS = 100
_NAME_LENGTH = 80  # of the part of a point's folder that is there for reading
# Under these, the points of a grid would be scored on different questions or by different graders.
_SCORING_KEYS = ("grader", "eval.benchmarks", "eval.limit", "eval.grading_seconds")


@dataclass(frozen=True)
class Study:
    recipe: str
    common: Keys
    arms: dict[str, Keys]
    seeds: list[int]
    grid: dict[str, list[Any]]
    validation: str | None
    folder: Path
    tuning_seed_count: int | None = None  # `tune.seeds`, if it is set
    # Trials that lie elsewhere than a new study's would: each one's folder, by the usual one.
    moved_trials: Mapping[Path, Path] = field(default_factory=dict)

    def points(self) -> list[Keys]:
        """Every setting of the grid. Without a grid, the one that changes nothing."""
        return [dict(zip(self.grid, row, strict=True)) for row in product(*self.grid.values())]

    def run(self, arm: str, seed: int, tuned: Keys) -> Recipe:
        return self._recipe(arm, self.run_folder(arm, seed), tuned | {"seed": seed}, arm)

    def run_folder(self, arm: str, seed: int) -> Path:
        return self.folder / arm / f"seed_{seed}"

    def first_run(self, arm: str) -> Recipe:
        """The arm with the first seed and the grid's first point, to check and to plan."""
        return self.run(arm, self.seeds[0], self.points()[0])

    def tuning_seeds(self) -> list[int]:
        """They are none of the study's own, on which a choice would look better than it is."""
        unused = (seed for seed in count(_FIRST_TUNING_SEED) if seed not in self.seeds)
        return list(islice(unused, self.tuning_seed_count or _TUNING_SEEDS))

    def trials(self, arm: str) -> list[Recipe]:
        """The arm's tuning runs. None without a grid."""
        return [trial for point in self.points() if point for trial in self.trials_of(arm, point)]

    def trials_of(self, arm: str, point: Keys) -> list[Recipe]:
        return [self.trial(arm, point, seed) for seed in self.tuning_seeds()]

    def trial(self, arm: str, point: Keys, seed: int) -> Recipe:
        """A tuning run. It never sees the test questions."""
        benchmark = self.validation or self.run(arm, seed, point).eval.validation
        if benchmark is None:
            raise UserError("tune needs a `benchmark`: a file of validation questions.")
        has_patience = self.run(arm, seed, point).eval.patience is not None
        validation = benchmark if has_patience else None
        keys = {"seed": seed, "eval.benchmarks": [benchmark], "eval.validation": validation}
        folder = self.trial_folder(arm, point, seed)
        return self._recipe(arm, folder, point | keys, f"{arm}/tuning")

    def trial_folder(self, arm: str, point: Keys, seed: int) -> Path:
        """The digest keeps apart the points whose names are cut, or differ in case or signs."""
        settings = sorted(overrides_of(point))
        readable = re.sub(r"[^\w.,=+-]", "_", ",".join(settings), flags=re.ASCII)[:_NAME_LENGTH]
        digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:8]
        usual = self.folder / arm / "tuning" / f"{readable}-{digest}" / f"seed_{seed}"
        return self.moved_trials.get(usual, usual)

    def _recipe(self, arm: str, folder: Path, keys: Keys, group: str) -> Recipe:
        title = self.folder.name
        labels = {"wandb.group": f"{title}/{group}", "wandb.tags": [title, arm]}
        own = {"wandb.name": str(folder.relative_to(self.folder)), "output_dir": str(folder)}
        try:
            return load_recipe(
                self.recipe, overrides_of(labels | self.common | self.arms[arm] | keys | own)
            )
        except UserError as error:
            raise UserError(f"In the arm '{arm}': {error}") from None


def study_names() -> list[str]:
    return sorted(path.stem for path in STUDIES.glob("*.yaml"))


def load_study(name_or_file: str, overrides: Sequence[str] = ()) -> Study:
    """An override names a field of the study, or else a recipe's key for every arm."""
    path = _find(name_or_file)
    with path.open("rb") as file:
        data = _mapping(plain_yaml.parse(file.read(plain_yaml.MAX_BYTES + 1), str(path)), str(path))
    for override in overrides:
        data = merged(data, _override(override))
    _check_fields(data, _FIELDS, "")
    tune = _mapping(data.get("tune"), "tune")
    _check_fields(tune, ("grid", "seeds", "benchmark"), "tune.")
    recipe = data.get("recipe")
    if not isinstance(recipe, str) or not recipe:
        raise UserError(f"{path} needs `recipe`, a recipe's name or file. Is it a study?")
    beside = path.parent / recipe
    arms = _mapping(data.get("arms"), "arms")
    check_output_dir(data.get("output_dir"))
    study = Study(
        recipe=str(beside) if beside.is_file() else str(recipe),
        common=flatten(_mapping(data.get("set"), "set")),
        arms={name: flatten(_mapping(keys, f"arms.{name}")) for name, keys in arms.items()},
        seeds=plain(data.get("seeds", [0, 1, 2, 3, 4])),
        grid=flatten(_mapping(tune.get("grid"), "tune.grid")),
        validation=str(tune["benchmark"]) if tune.get("benchmark") else None,
        folder=expand_home(str(data.get("output_dir") or f"runs/{path.stem}"), "output_dir"),
        tuning_seed_count=plain(tune.get("seeds")),
    )
    problem = next(_problems(study, bool(tune)), None)
    if problem:
        raise UserError(f"{path}: {problem}")
    return study


def plain(value: Any) -> Any:
    """With the types that YAML gives to what has no quotes."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return plain_yaml.scalar(value) if isinstance(value, Unquoted) else value


def values_at(recipe: Recipe, keys: Iterable[str]) -> Keys:
    """What the recipe has made of those keys. One may name a whole section."""
    dumped = recipe.model_dump(mode="json")
    values = {}
    for key in keys:
        value: Any = dumped
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        values[key] = value
    return values


def overrides_of(keys: Keys) -> list[str]:
    def typed(value: object) -> str:
        return (
            value if isinstance(value, Unquoted) else json.dumps(plain(value), ensure_ascii=False)
        )

    return [f"{key}={typed(value)}" for key, value in keys.items()]


def _find(name: str) -> Path:
    for path in (Path(name).expanduser(), STUDIES / f"{name}.yaml"):
        if path.is_file():
            return path
    raise UserError(
        f"There is no study or file '{name}'. {nearest(Path(name).stem, study_names())}"
    )


def _override(override: str) -> Keys:
    key, equals, text = override.partition("=")
    if not equals:
        raise UserError(f"'{override}' is not an override. Write key=value, such as seeds=[0,1].")
    value: Any = plain_yaml.parse(text, key) if text.startswith(("[", "'", '"')) else Unquoted(text)
    first = key.partition(".")[0]
    depth = {"set": 1, "arms": 2, "tune": 2}.get(first, 0)
    for part in reversed(key.split(".", depth) if first in _FIELDS else ["set", key]):
        value = {part: value}
    return dict(value)


def _mapping(value: object, where: str) -> Keys:
    if plain(value) is None:
        return {}
    if not isinstance(value, dict):
        raise UserError(f"{where} should hold lines of `key: value`.")
    return value


def _check_fields(data: Keys, fields: Sequence[str], prefix: str) -> None:
    for key in data:
        if key not in fields:
            raise UserError(
                f"A study has no key '{prefix}{key}'. {nearest(key, fields)} A recipe's keys go "
                "under `set`, or under an arm."
            )


def _problems(study: Study, tunes: bool) -> Iterator[str]:
    seeds = study.seeds
    if not study.arms:
        yield "`arms` needs at least one name, such as `baseline: {}`."
    if not (isinstance(seeds, list) and seeds and all(type(seed) is int for seed in seeds)):
        yield "`seeds` is a list of whole numbers, such as [0, 1, 2]."
    if len(set(seeds)) < len(seeds):
        yield "a seed is repeated, which would narrow the intervals. Keep one."
    if tunes and not study.grid:
        yield "`tune` needs a `grid`, such as {train.learning_rate: [1e-5, 3e-5]}."
    for key, values in study.grid.items():
        if not isinstance(values, list) or not values:
            yield f"tune.grid.{key} needs a list of values."
        if len({json.dumps(value) for value in plain(values)}) < len(values):
            yield f"tune.grid.{key} has a value twice. Keep one."
    points = math.prod(map(len, study.grid.values()))
    if points > _MOST_POINTS:
        yield (
            f"tune.grid has {points:,} settings, each of which every arm would train on each "
            f"tuning seed. Keep it to {_MOST_POINTS}."
        )
    tuning_seeds = study.tuning_seed_count
    is_count = type(tuning_seeds) is int and 1 <= tuning_seeds <= _MOST_TUNING_SEEDS
    if tuning_seeds is not None and not is_count:
        yield f"tune.seeds is how many seeds try each setting: 1 to {_MOST_TUNING_SEEDS}."
    for name in study.arms:
        if not re.fullmatch(r"\w[\w.+-]*", name) or name == "logs":
            yield f"rename the arm '{name}': it names a folder, so use letters, digits, _ and -."
    for where, keys in {"set": study.common, **study.arms}.items():
        for key in keys.keys() & {"seed", "output_dir", *study.grid}:
            yield f"'{where}' sets {key}, which the study itself chooses for each run. Remove it."
    for key in study.grid.keys() & {"seed", "output_dir"}:
        yield f"{key} cannot be tuned."
    for key in study.grid.keys() & _SCORING_KEYS:
        yield f"{key} cannot be tuned, since its values' scores could not be compared. Use `set`."
