"""A run goes on under the shipped recipes as they were when it began."""

import json
import logging
from pathlib import Path

from motab_train import config
from motab_train.base.files import write_text
from motab_train.config.recipe import SHIPPED, flatten, load_recipe
from motab_train.config.settings import Recipe
from motab_train.store.run_dir import RunDir

log = logging.getLogger(__name__)
_NAME = "shipped_recipes.json"
_FIRST_RELEASE = Path(config.__file__).with_name("released_recipes.json")  # its runs have no copy


def record_shipped(run: RunDir) -> None:
    texts = {path.stem: path.read_text("utf-8") for path in sorted(SHIPPED.glob("*.yaml"))}
    write_text(run.path / _NAME, json.dumps(texts, indent=1) + "\n")


def as_begun(recipe: Recipe) -> Recipe:
    """What the same command meant when its run began. The user's own changes still show."""
    run, origin = RunDir(Path(recipe.output_dir).expanduser()), recipe.origin
    if origin is None or not run.has_results() or load_recipe(*origin) != recipe:
        return recipe
    copy = run.path / _NAME
    texts = json.loads((copy if copy.exists() else _FIRST_RELEASE).read_bytes())
    then = load_recipe(*origin, shipped=texts)
    old, new = flatten(then.model_dump()), flatten(recipe.model_dump())
    if kept := [f"{key}={old.get(key)!r}" for key in old | new if old.get(key) != new.get(key)]:
        log.info(
            "The shipped recipe has changed since %s began, and the run keeps %s.",
            *(run.path, ", ".join(kept)),
        )
    return then
