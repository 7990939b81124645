"""A run's fingerprint: what its results were made from, and which result each input bears on.

The fingerprint maps each key that bears on a result to its value. A key that names a model or a
file also has digests of the content, under `KEY:PART`, and is then judged by those alone.
Runs store these values, so a change to how they are computed needs a migration.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import cache
from typing import Literal

from motab_train.config.recipe import flatten, schema_key
from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.methods import METHODS, Method
from motab_train.methods.keys import grades, is_read, makes_attempts
from motab_train.store.digests import code_digest, digest, settings_digest, weights_digest
from motab_train.utils.secrets import redact

Fingerprint = dict[str, str]
Result = Literal["samples", "training"]

# These change how fast or where the work is done, or what is observed, but not what is learned.
FREE_KEYS = (
    "output_dir", "trust_remote_code", "wandb.", "eval.benchmarks", "eval.skip_unavailable",
    "eval.grading_seconds",
    "student.kv_cache_gib", "teacher.kv_cache_gib", "teacher.tensor_parallel_size", "teacher.url",
    "teacher.served_name", "teacher.api_key_env", "teacher.max_concurrency",
    "teacher.retry_seconds", "synthesis.first_window", "synthesis.window_growth",
    "synthesis.max_in_flight", "synthesis.prefill_chunk", "train.micro_batch_size",
    "train.gradient_checkpointing", "train.attention", "train.liger", "train.save_steps",
    "train.keep_checkpoints", "train.offload", "teacher.gpus", "motab.min_backtrack_rate",
    "student.engine_args", "teacher.engine_args", "synthesis.sleep_between_turns",
    "accept_changes", "eval.validation", "train.sequence_parallel", "data.overlap", "stages",
)  # fmt: skip
# These engine arguments change the model itself.
MODEL_KEYS = tuple(
    f"{role}.engine_args.{name}"
    for role in ("student", "teacher")
    for name in ("hf_overrides", "quantization", "kv_cache_dtype")
)
# What a message says of each kind of digest.
_PARTS = {
    "weights": "the weights have",
    "settings": "the config, tokenizer or template has",
    "scores": "what its server computes has",
    "code": "the code has",
    "rows": "the content has",
}


def take_fingerprint(
    written: Recipe, models: Mapping[str, tuple[str, bool]], rows: Mapping[str, Sequence[object]]
) -> Fingerprint:
    """`models` gives each key's model, and whether its weights are here; `rows`, what was read."""
    fingerprint = keys_of(written)
    for key, (model, is_local) in models.items():
        fingerprint[f"{key}:settings"] = settings_digest(model)
        weights = weights_digest(model) if is_local else None
        if weights:
            fingerprint[f"{key}:weights"] = weights
    files = {"method": written.method, "grader": written.grader, "loss.kind": written.loss.kind}
    for key, name in files.items():
        code = code_digest(name) if name else None
        if code:
            fingerprint[f"{key}:code"] = code
    for key, read in rows.items():
        plain = [astuple(row) if isinstance(row, Question) else row for row in read]
        fingerprint[f"{key}:rows"] = digest(plain)
    return fingerprint


def keys_of(recipe: Recipe) -> Fingerprint:
    """The part of the fingerprint that the recipe alone gives."""
    values = flatten(recipe.model_dump(mode="json"))
    # A missing key stands for its default, so one whose default has been unset must say null.
    keys = {key: "null" for key in _defaults() if values.get(key) is None and "." in key}
    for key, value in values.items():
        if value not in (None, {}):
            keys[key] = json.dumps(value, ensure_ascii=False)
    if recipe.teachers:
        keys["teachers"] = json.dumps(list(recipe.teachers))  # the first that matches teaches
    return {key: value for key, value in keys.items() if not _is_free(key)}


def part(fingerprint: Fingerprint, *prefixes: str) -> Fingerprint:
    """The keys that begin so, less the names of what is known by its content."""
    known = {name.partition(":")[0] for name in fingerprint if ":" in name}
    return {
        key: value
        for key, value in fingerprint.items()
        if key.startswith(prefixes) and key not in known
    }


def of_replies(fingerprint: Fingerprint, role: str) -> Fingerprint:
    """What decides a model's reply to a given request."""
    return part(fingerprint, "dtype", f"{role}.model", f"{role}.engine_args")


def of_first_round(
    fingerprint: Fingerprint, recipe: Recipe, method: Method, prompts: Sequence[str]
) -> str:
    """Equal for two runs whose first rounds have the very same samples and targets."""
    own = {
        key: value
        for key, value in part(fingerprint, "").items()
        if not key.startswith("loss.kind") and bears_on(key, recipe, method) == "samples"
    }
    if not _depends_on_seed(recipe, method):
        del own["seed"]
    return digest(own, *_windows_and_servers(recipe), not method.target_k(recipe), prompts)


def of_stage(
    before: str, fingerprint: Fingerprint, recipe: Recipe, method: Method, prompts: Sequence[str]
) -> str:
    """Equal for two runs with the same student at the stage's end. `before` is the last stage's."""
    own = {
        key: value for key, value in part(fingerprint, "").items() if bears_on(key, recipe, method)
    }
    stops_by = recipe.eval.model_dump() if recipe.eval.patience else None
    return digest(before, own, *_windows_and_servers(recipe), stops_by, prompts)


def _windows_and_servers(recipe: Recipe) -> tuple[object, object]:
    """Free keys, under which the samples are alike, and yet not the very same."""
    windows = recipe.synthesis.first_window, recipe.synthesis.window_growth
    return windows, [(teacher.url, teacher.served_name) for teacher in recipe.all_teachers]


def bears_on(name: str, recipe: Recipe, method: Method) -> Result | None:
    """The first result that an input bears on. Scores have a fingerprint of their own."""
    key = name.partition(":")[0]
    if key.startswith("eval.") or (key == "grader" and not grades(method, recipe)):
        return None
    if not is_read(key, method, recipe):
        return None
    if key in ("loss.kind", "loss.top_k"):  # they decide what targets are stored
        return "samples"
    return "training" if key.startswith(("train.", "loss.", "rounds")) else "samples"


def differences(old: Fingerprint, new: Fingerprint) -> Iterator[tuple[str, str]]:
    """Each key that has changed, and a line that says how. A missing key was at its default."""
    for key in dict.fromkeys(name.partition(":")[0] for name in old | new):
        default = _defaults().get(schema_key(key), "null")
        was, now = old.get(key, default), new.get(key, default)
        digests = [kind for kind in _PARTS if f"{key}:{kind}" in old and f"{key}:{kind}" in new]
        changed = [kind for kind in digests if old[f"{key}:{kind}"] != new[f"{key}:{kind}"]]
        if changed:
            named = now if was == now else f"{was} -> {now}"
            yield key, f"{key}: {_PARTS[changed[0]]} changed ({named})"
        elif not digests and json.loads(was) != json.loads(now):
            yield key, f"{key}: {redact(was, key)} -> {redact(now, key)}"


def _depends_on_seed(recipe: Recipe, method: Method) -> bool:
    """Whether the seed bears on the first round's samples."""
    if recipe.method not in METHODS:  # even a copy of ours may have another `write`
        return True
    temperatures = [teacher.temperature for teacher in recipe.all_teachers]
    if makes_attempts(method, recipe):
        temperatures.append(recipe.student.temperature)
    return bool(recipe.data.sample or any(temperatures) or method.is_random(recipe))


def _is_free(key: str) -> bool:
    key = schema_key(key)
    return key.startswith(FREE_KEYS) and not key.startswith(MODEL_KEYS)


@cache
def _defaults() -> Fingerprint:
    values = flatten(Recipe().model_dump(mode="json"))
    return {key: json.dumps(value) for key, value in values.items() if value not in (None, {})}
