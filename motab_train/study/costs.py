"""What a run cost, and whether that is still the cost of its recipe.

A key that bears only on speed may change without the run being made again. So a study notes the
values under which each run worked, and a cost that was measured under others is not shown.
"""

import json
from collections.abc import Collection
from typing import Literal

import msgspec

from motab_train.config.recipe import flatten, schema_key
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.store.digests import digest
from motab_train.store.fingerprint import FREE_KEYS
from motab_train.store.reader import Rows
from motab_train.store.record import stored_recipe
from motab_train.store.run_dir import RunDir
from motab_train.utils.files import remove, write_text

Cost = Literal["teacher_generated_tokens", "teacher_scored_tokens", "trained_tokens", "seconds"]
_Settings = dict[str, str]  # a digest of each value, since one may hold a secret

_METRICS: dict[Cost, str] = {
    "teacher_generated_tokens": "synthesis/teacher_generated_tokens",
    "teacher_scored_tokens": "synthesis/teacher_scored_tokens",
    "trained_tokens": "train/tokens",
}
_FILE = ".speed.json"
# The free keys that cost nothing. A server's address changes whenever it is started elsewhere.
_COSTLESS = (
    "output_dir", "trust_remote_code", "accept_changes", "wandb.", "eval.", "teacher.url",
    "teacher.served_name", "teacher.api_key_env", "teacher.retry_seconds",
    "train.keep_checkpoints", "motab.min_backtrack_rate", "data.overlap", "stages",
)  # fmt: skip
# These decide how far past a breach the teacher reads.
_WINDOW_KEYS = (
    "synthesis.first_window",
    "synthesis.window_growth",
    "synthesis.sleep_between_turns",
)


def spent(rows: Rows, cost: Cost, benchmarks: Collection[str]) -> float:
    if cost != "seconds":
        return sum(row.get(_METRICS[cost], 0) for row in rows)
    # A benchmark's own row is renewed when it is asked again, which `time/evaluation` is not.
    names = {f"eval/{benchmark}/seconds" for benchmark in benchmarks}
    names |= {name for row in rows for name in row if name.startswith("time/")}
    names -= {"time/start_up", "time/evaluation"}
    return sum(value for row in rows for name, value in row.items() if name in names)


def keep_earlier_settings(folder: RunDir) -> None:
    """Call before the run's `recipe.yaml` is written again."""
    stored = stored_recipe(folder)
    if stored is None:
        remove(folder.path / _FILE)
    elif not (folder.path / _FILE).exists():
        _write(folder, [_speed_settings(stored)])


def note_settings(folder: RunDir, recipe: Recipe) -> None:
    """Call when the run is about to work under `recipe`."""
    now = _speed_settings(recipe)
    used = _read(folder)
    if not folder.has_trained():  # so the earlier keys for training have cost nothing
        training = {key: value for key, value in now.items() if _is_training(key)}
        used = [_of_engines(settings) | training for settings in used]
    _write(folder, used if now in used else [*used, now])


def edited_keys(folder: RunDir) -> list[str]:
    """The keys for speed whose present values the run did not have throughout."""
    used = _read(folder)
    recipe = stored_recipe(folder) if used else None
    return _differing(used, _speed_settings(recipe)) if recipe else []


def outdated_costs(edited: Collection[str]) -> set[Cost]:
    if any(key in _WINDOW_KEYS for key in edited):
        return {"seconds", "teacher_scored_tokens"}
    return {"seconds"} if edited else set()


def worked_alike(folder: RunDir, recipe: Recipe, with_teacher: bool) -> bool:
    """Whether the run's engines worked as `recipe` would have them, and so at its cost."""
    used = _read(folder)
    stored = None if used else stored_recipe(folder)
    if stored:
        used = [_speed_settings(stored)]
    unused = ("train.",) if with_teacher else ("train.", "teacher", *_WINDOW_KEYS)
    return all(key.startswith(unused) for key in _differing(used, _speed_settings(recipe)))


def _speed_settings(recipe: Recipe) -> _Settings:
    """Without those at their defaults, so that a key which a later release adds is no change."""
    defaults = flatten(Recipe().model_dump(mode="json"))
    settings = {}
    for key, value in flatten(recipe.model_dump(mode="json")).items():
        general = schema_key(key)
        bears_on_speed = general.startswith(FREE_KEYS) and not general.startswith(_COSTLESS)
        if bears_on_speed and value != defaults.get(general):
            settings[key] = digest(value)
    return settings


def _differing(used: list[_Settings], now: _Settings) -> list[str]:
    keys = {key for settings in used for key, _ in settings.items() ^ now.items()}
    return sorted(keys)


def _is_training(key: str) -> bool:
    return key.startswith("train.")


def _of_engines(settings: _Settings) -> _Settings:
    return {key: value for key, value in settings.items() if not _is_training(key)}


def _read(folder: RunDir) -> list[_Settings]:
    path = folder.path / _FILE
    if not path.exists():
        return []
    try:
        return msgspec.json.decode(path.read_bytes(), type=list[_Settings])
    except msgspec.DecodeError as error:
        raise UserError(f"{path} cannot be read ({error}). Restore it, or delete it.") from None


def _write(folder: RunDir, used: list[_Settings]) -> None:
    write_text(folder.path / _FILE, json.dumps(used) + "\n")
