"""Finding a recipe, and resolving its `extends` and overrides."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from motab_train.config import plain_yaml
from motab_train.config.plain_yaml import Unquoted
from motab_train.config.settings import FreeForm, Recipe
from motab_train.errors import UserError, nearest

Values = dict[str, Any]
"""Keys with their values, as YAML or `model_dump` gives them."""

_MAX_EXTENDS = 32
# The last three size the student's engine, or are no part of what is learned.
_OF_THE_WHOLE_RUN = (
    "student", "seed", "dtype", "max_length", "train.lora", "eval", "wandb", "output_dir", "stages",
    "synthesis.prefill_chunk", "trust_remote_code", "accept_changes",
)  # fmt: skip
_TRUTH_WORDS = {"yes": True, "on": True, "no": False, "off": False}

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the recipes inside the package; a checkout keeps them beside it.
SHIPPED = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "recipes"


def recipe_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def describe(name: str) -> str:
    """The comment on a shipped recipe's first line."""
    text = (SHIPPED / f"{name}.yaml").read_text("utf-8")
    return text.partition("\n")[0].lstrip("# ")


def load_recipe(
    name_or_file: str,
    overrides: Sequence[str] = (),
    shipped: Mapping[str, str] | None = None,
    defaults: Values | None = None,
) -> Recipe:
    """`shipped` has texts, by name, and `defaults` dotted keys, to take the place of today's."""
    path = _find(name_or_file, Path())
    layers = [*_inherit(path, (), shipped or {}), _nest_overrides(overrides)]
    data = merged(_nest(defaults or {}), _stacked(layers))
    if not data.get("output_dir"):
        data["output_dir"] = f"runs/{path.stem}"
    recipe = _validate(data)
    stages_of(recipe)  # which checks each
    return recipe.loaded_from(str(path), overrides)


def from_overrides(overrides: Sequence[str]) -> Recipe:
    """The defaults with `key=value` changes."""
    return _validate(_stacked([_nest_overrides(overrides)]))


@dataclass(frozen=True)
class Stage:
    first_round: int
    recipe: Recipe  # with the stage's keys and no stages. Its `rounds` is the stage's last round.

    @property
    def rounds(self) -> range:
        return range(self.first_round, self.recipe.rounds + 1)


def stages_of(recipe: Recipe, extended_after: Collection[int] = ()) -> list[Stage]:
    """A stage also ends after each round at which the run's `rounds` was once raised."""
    stages = []
    first = 1
    for number, keys in enumerate(recipe.stages or [{"rounds": recipe.rounds}], 1):
        last = first + keys["rounds"] - 1
        for end in sorted({last, *(round for round in extended_after if first <= round < last)}):
            own = _obeyed(_nest(keys | {"rounds": end, "stages": []}))
            try:
                changed = _validate(merged(recipe.model_dump(), own))
            except UserError as error:
                raise UserError(f"In stage {number}: {error}") from None
            stages.append(
                Stage(first, changed.loaded_from(*recipe.origin) if recipe.origin else changed)
            )
            first = end + 1
    return stages


def check_output_dir(value: object) -> None:
    """Taken as typed, a null or a list would become the name of a folder."""
    is_mistyped = isinstance(value, list | dict)
    if isinstance(value, Unquoted) and value:
        is_list = value.startswith("[") and value.endswith("]")
        is_mistyped = is_list or plain_yaml.scalar(value) is None
    if is_mistyped:
        raise UserError(
            f"output_dir: expected one folder, got {value}. Name one, or leave the key out."
        )


def recipe_yaml(recipe: Recipe) -> str:
    return plain_yaml.dump(recipe.model_dump(mode="json"))


def with_values(recipe: Recipe, values: Values) -> Recipe:
    """A copy with dotted keys replaced, such as `{"motab.gamma0": 0.5}`."""
    return _validate(merged(recipe.model_dump(), _nest(values)))


def merged(base: Any, update: Any) -> Any:
    """`update` over `base`, key by key at every depth."""
    if not (isinstance(base, dict) and isinstance(update, dict)):
        return update
    return base | {key: merged(base.get(key), value) for key, value in update.items()}


def flatten(data: Values, prefix: str = "") -> Values:
    """The values under dotted keys. An empty mapping is a value."""
    flat = {}
    for key, value in data.items():
        if isinstance(value, dict) and value:
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _nest_overrides(overrides: Sequence[str]) -> Values:
    data: Values = {}
    for key, value in _parse_overrides(overrides).items():
        data = merged(data, _nest({key: value}))
    return data


def _stacked(layers: Sequence[Values]) -> Values:
    """Each layer over those before it, with every scalar in the type that its key takes."""
    data: Values = {}
    for layer in layers:
        data = _with_rounds(merged(data, _obeyed(layer)), layer)
    check_output_dir(data.get("output_dir"))
    return {key: _read_scalars(value, key) for key, value in data.items()}


def _with_rounds(data: Values, layer: Values) -> Values:
    """`rounds` is the sum of the stages'. A later layer that raises it adds a stage."""
    stages = _read_scalars(data.get("stages"), "stages")
    if not (stages and isinstance(stages, list)):
        return data
    total = sum(stage["rounds"] for stage in stages)
    asked = total if "stages" in layer else _read_scalars(data["rounds"], "rounds")
    if type(asked) is not int or asked < total:
        raise UserError(f"rounds cannot be {asked}, since the stages have {total}. Set `stages`.")
    if asked > total:
        stages.append(stages[-1] | {"rounds": asked - total})
    return data | {"stages": stages, "rounds": asked}


def _read_stages(value: object) -> list[Values]:
    """Each with dotted keys."""
    if isinstance(value, Unquoted) and plain_yaml.scalar(value) is None:
        return []
    example = "such as [{rounds: 1, method: sft}, {rounds: 3}]"
    if not (isinstance(value, list) and all(isinstance(stage, dict) for stage in value)):
        raise UserError(f"stages: expected a list of stages, {example}.")
    stages = []
    for number, written in enumerate(value, 1):
        stage = flatten({key: _read_scalars(inner, key) for key, inner in _nest(written).items()})
        if type(stage.get("rounds")) is not int or stage["rounds"] < 1:
            raise UserError(f"Stage {number} needs `rounds`, a whole number from 1, {example}.")
        for key in stage:
            if any(f"{key}.".startswith(f"{whole}.") for whole in _OF_THE_WHOLE_RUN):
                raise UserError(
                    f"Stage {number} sets {key}, which belongs to the whole run. Set it outside "
                    "`stages`."
                )
        stages.append(stage)
    return stages


def _obeyed(layer: Values) -> Values:
    """A target would overrule `gamma0`, so a layer that sets only that drops an inherited one."""
    motab = layer.get("motab")
    if isinstance(motab, dict) and _read_scalars(motab.get("gamma0"), "motab.gamma0") is not None:
        return merged({"motab": {"target_backtrack_rate": None}}, layer)
    return layer


def _validate(data: Values) -> Recipe:
    try:
        return Recipe.model_validate(data)
    except ValidationError as error:
        raise UserError("\n".join(_explain(error))) from None


def _find(name: str, folder: Path, child: Path | None = None) -> Path:
    for path in (folder / Path(name).expanduser(), SHIPPED / f"{name}.yaml"):
        if path.is_file():
            return path.resolve()
    named_by = f" (extended by {child})" if child else ""
    raise UserError(
        f"There is no recipe or file '{name}'{named_by}. "
        f"{nearest(Path(name).stem, recipe_names())} `motab-train recipes` lists them."
    )


def _inherit(path: Path, children: tuple[Path, ...], shipped: Mapping[str, str]) -> list[Values]:
    """The file's keys, after those of each recipe that it extends."""
    if path in children:
        loop = " -> ".join(step.name for step in (*children, path))
        raise UserError(f"`extends` goes round in a loop: {loop}. Remove one of them.")
    if len(children) > _MAX_EXTENDS:
        raise UserError(f"`extends` is more than {_MAX_EXTENDS} recipes deep. Flatten some.")
    with path.open("rb") as file:
        text: str | bytes = file.read(plain_yaml.MAX_BYTES + 1)
    if path.parent == SHIPPED.resolve():
        text = shipped.get(path.stem, text)
    stored = path.name == "recipe.yaml" and path.with_name("run.json").exists()
    data = plain_yaml.parse(text, str(path), typed=not stored) or {}
    if not isinstance(data, dict):
        raise UserError(f"{path} is not a recipe: it should hold lines of `key: value`.")
    parent = data.pop("extends", None)
    if parent is None:
        return [_nest(data)]
    if not isinstance(parent, str):
        raise UserError(f"{path}: `extends` takes one recipe name or file.")
    parent_path = _find(parent, path.parent, path)
    return [*_inherit(parent_path, (*children, path), shipped), _nest(data)]


def _nest(data: Values) -> Values:
    """Expands dotted keys, which people also type in files."""
    nested: Values = {}
    for key, value in data.items():
        parts = key.split(".")
        if len(parts) > plain_yaml.MAX_DEPTH:
            raise UserError(f"The key '{key[:60]}' is nested too deeply.")
        if isinstance(value, Unquoted) and not value and key in _SECTIONS:
            continue  # a section whose lines are all commented out
        for part in reversed(parts):
            value = {part: value}
        repeated = flatten(nested).keys() & flatten(value).keys()
        if repeated:
            raise UserError(f"The key '{min(repeated)}' is repeated. Keep one of them.")
        nested = merged(nested, value)
    return nested


def _parse_overrides(overrides: Sequence[str]) -> Values:
    parsed: Values = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise UserError(f"'{override}' is not an override. Write key=value, such as rounds=2.")
        if key in parsed:
            raise UserError(f"The key '{key}' is repeated on the command line. Keep one of them.")
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        listed = key.startswith("teachers.") and ".where." in key and text.startswith("[")
        if _is_text(key) and not quoted and not listed:
            plain_yaml.refuse_variables(key, text)
            parsed[key] = Unquoted(text)
        else:
            value = plain_yaml.parse(text, f"The value of {key}")
            parsed[key] = Unquoted() if value is None else value
    return parsed


def schema_keys(
    model: type[BaseModel] = Recipe, prefix: str = ""
) -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key with its pydantic field."""
    for name, field in model.model_fields.items():
        yield f"{prefix}{name}", field
        for option in _options(field.annotation):
            if isinstance(option, type) and issubclass(option, BaseModel):
                yield from schema_keys(option, f"{prefix}{name}.")


def _options(annotation: object) -> tuple[object, ...]:
    """The members of a union, or the type by itself."""
    simple = get_origin(annotation) in (None, list, dict, Literal)
    return (annotation,) if simple else get_args(annotation)


_TYPES = {key: _options(field.annotation) for key, field in schema_keys()}
_SECTIONS = {key.partition(".")[0] for key in _TYPES if "." in key}


def schema_key(key: str) -> str:
    """The key of the schema that a key under `teachers` is read like."""
    key = re.sub(r"^teachers\.[^.]+\.where\b", "data.where", key)
    return re.sub(r"^teachers\.[^.]+\.", "teacher.", key)


def _is_text(key: str) -> bool:
    return str in _TYPES.get(schema_key(key), ()) or _is_inside(key, dict[str, str])


def _is_inside(key: str, mapping_type: object) -> bool:
    parts = schema_key(key).split(".")
    outer_keys = [".".join(parts[:end]) for end in range(1, len(parts))]
    return any(mapping_type in _TYPES.get(outer, ()) for outer in outer_keys)


def _read_scalars(value: object, key: str) -> object:
    """Gives each unquoted scalar the type that its key takes."""
    if key == "stages" and value is not None:
        return _read_stages(value)
    types = _TYPES.get(schema_key(key), ())
    if isinstance(value, dict):
        return {name: _read_scalars(inner, f"{key}.{name}") for name, inner in value.items()}
    if isinstance(value, list):
        if list[str] in types:
            return [str(item) if isinstance(item, str) else item for item in value]
        return [_read_scalars(item, f"{key}[]") for item in value]
    if not isinstance(value, Unquoted):
        return value
    read = plain_yaml.scalar(value)
    if list[str] in types:
        return [] if read is None else [item.strip() for item in value.split(",")]
    if _is_text(key) and not (read is None and type(None) in types):
        return str(value)
    # No type says that these are truth values, and as text they would all count as true.
    if value.lower() in _TRUTH_WORDS and _is_inside(key, FreeForm):
        return _TRUTH_WORDS[value.lower()]
    if isinstance(read, bool) and (int in types or float in types):
        raise UserError(f"{key}: expected a number, got {value}.")
    return read


def _explain(error: ValidationError) -> list[str]:
    lines: dict[str, str] = {}
    for problem in error.errors():
        # A union puts its members' type names in the location.
        located = map(str, problem["loc"])
        parts = [part for part in located if "[" not in part and part != "CustomFormat"]
        key = ".".join(parts)
        given = problem["input"]
        if problem["type"] == "extra_forbidden":
            if isinstance(given, dict) and given:
                key = next(iter(flatten(given, f"{key}.")))
            same_name = [known for known in _TYPES if parts[-1] in _short_names(known)]
            lines[key] = f"Unknown key '{key}'. {nearest(key, same_name or _TYPES)}"
        elif problem["type"] != "literal_error":
            message = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "model_type":
                message = f"expected a section of keys, such as {key}.{_first_key(key)}"
            may_be_secret = schema_key(key) == "teacher.url"
            if not isinstance(given, dict) and not may_be_secret:
                message += f" (got {given!r:.80})"
            lines.setdefault(key, f"{key}: {message}.")
        elif not isinstance(given, dict):
            choices = [word for option in _TYPES[schema_key(key)] for word in get_args(option)]
            hint = nearest(str(given), choices)
            lines[key] = f"{key}: '{given}' is not one of {', '.join(choices)}. {hint}"
    return list(lines.values())


def _short_names(key: str) -> list[str]:
    """A key without its section, and the initials of several words, such as `lr`."""
    name = key.rpartition(".")[2]
    if "_" not in name:
        return [name]
    initials = "".join(word[0] for word in name.split("_"))
    return [name, initials]


def _first_key(section: str) -> str:
    inside = (key for key in _TYPES if key.startswith(schema_key(f"{section}.")))
    return next(inside, "model").rpartition(".")[2]
