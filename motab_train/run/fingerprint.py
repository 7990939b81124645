"""A run's fingerprint, and the one rule for what becomes of its results when that changes.

The fingerprint maps each key that bears on a result to its value. A key that names a model or a
file also has digests of the content, under `KEY:PART`, and is then judged by those alone.
"""

import json
import logging
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import cache
from pathlib import Path
from typing import Literal

from motab_train.config.recipe import flatten, schema_key
from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.methods import METHODS, Method
from motab_train.methods.keys import grades, is_read
from motab_train.store.continuity import BOUNDARY_KEYS, is_free, question_change
from motab_train.store.digests import code_digest, digest, settings_digest, weights_digest
from motab_train.store.metrics import drop_rows
from motab_train.store.run_dir import Change, RunDir
from motab_train.store.targets import folder_of
from motab_train.utils.files import remove
from motab_train.utils.secrets import redact

log = logging.getLogger(__name__)
Inputs = dict[str, str]
Stage = Literal["samples", "training"]
_PARTS = {
    "weights": "the weights have",
    "settings": "the config, tokenizer or template has",
    "code": "the code has",
    "rows": "the content has",
}


def keys_of(recipe: Recipe) -> Inputs:
    values = flatten(recipe.model_dump(mode="json"))
    keys = {k: json.dumps(v, ensure_ascii=False) for k, v in values.items() if v not in (None, {})}
    unset = {key: "null" for key in _defaults() if values.get(key) is None and "." in key}
    order = {"teachers": json.dumps(list(recipe.teachers))} if recipe.teachers else {}
    return {key: value for key, value in (unset | keys | order).items() if not is_free(key)}


def fingerprint(
    written: Recipe, models: Mapping[str, tuple[str, bool]], rows: Mapping[str, Sequence[object]]
) -> Inputs:
    """`models` gives each key's model, and whether its weights are here; `rows`, what was read."""
    inputs = keys_of(written)
    for key, (model, local) in models.items():
        inputs[f"{key}:settings"] = settings_digest(model)
        if weights := local and weights_digest(model):
            inputs[f"{key}:weights"] = weights
    files = {"method": written.method, "grader": written.grader, "loss.kind": written.loss.kind}
    for key, name in files.items():
        if code := name and code_digest(name):
            inputs[f"{key}:code"] = code
    for key, read in rows.items():
        plain = [astuple(row) if isinstance(row, Question) else row for row in read]
        inputs[f"{key}:rows"] = digest(plain)
    return inputs


def part(inputs: Inputs, *prefixes: str) -> Inputs:
    """The keys that begin so, less the names of what is known by its content."""
    known = {name.partition(":")[0] for name in inputs if ":" in name}
    return {k: v for k, v in inputs.items() if k.startswith(prefixes) and k not in known}


def of_replies(inputs: Inputs, role: str) -> Inputs:
    """What decides a model's reply to a given request."""
    return part(inputs, "dtype", f"{role}.model", f"{role}.engine_args")


def of_first_round(inputs: Inputs, recipe: Recipe, method: Method, prompts: Sequence[str]) -> str:
    """Equal for two runs whose first rounds have the very same samples and targets."""
    others = [item for item in part(inputs, "").items() if not item[0].startswith("loss.kind")]
    own = {key: value for key, value in others if stage(key, recipe, method) == "samples"}
    if not _draws(recipe, method):
        del own["seed"]
    windows = recipe.synthesis.first_window, recipe.synthesis.window_growth
    servers = [(t.url, t.served_name) for t in (recipe.teacher, *recipe.teachers.values())]
    return digest(own, windows, servers, recipe.loss.kind == "cross_entropy", prompts)


def _draws(recipe: Recipe, method: Method) -> bool:
    """Whether the seed bears on the first round's samples."""
    if recipe.method not in METHODS:  # even a copy of ours may have another `write`
        return True
    temperatures = [teacher.temperature for teacher in (recipe.teacher, *recipe.teachers.values())]
    return bool(recipe.data.sample or any(temperatures) or method.is_random(recipe))


def stage(name: str, recipe: Recipe, method: Method) -> Stage | None:
    """The first result that an input bears on. Scores have a fingerprint of their own."""
    key = name.partition(":")[0]
    if key.startswith("eval.") or (key == "grader" and not grades(method, recipe)):
        return None
    if not is_read(key, method, recipe):
        return None
    if key in ("loss.kind", "loss.top_k"):  # they decide what targets are stored
        return "samples"
    return "training" if key.startswith(("train.", "loss.", "rounds")) else "samples"


def settle(
    run: RunDir,
    old: Inputs,
    new: Inputs,
    recipe: Recipe,
    method: Method,
    questions: Sequence[Question],
) -> tuple[list[str], set[Stage]]:
    """What has changed, and the results that this touches. Raises if that cannot be accepted."""
    found = [
        (key, line, own)
        for key, line in differences(old, new)
        if (own := stage(key, recipe, method))
        and not (key == "rounds" and recipe.rounds > int(old[key]))
    ]
    if '"cross_entropy"' not in (old.get("loss.kind", '"cross_entropy"'), new["loss.kind"]):
        # One divergence reads the same targets as another.
        found = [(key, line, "training" if key == "loss.kind" else s) for key, line, s in found]
    lines = {
        key: question_change(run, questions) or line if key == "data.path" else line
        for key, line, _ in found
    }
    if run.has_trained() and not recipe.accept_changes:
        refused = [lines[key] for key, _, own in found if not _may_change(run, key, own)]
        if refused:
            raise UserError(_refusal(run, refused))
    return list(lines.values()), {own for _, _, own in found}


def apply(run: RunDir, lines: list[str], stages: set[Stage]) -> None:
    """Sets aside what nothing was trained on, and records a change to what was."""
    round, at, info = run.rounds_done() + 1, run.position(), run.info()
    assert info is not None
    under_way = at.round == round and at.total_steps > 0
    # Batches before this one have been trained on. Later ones follow from that training.
    first = at.batch + (at.step > 0) if under_way else 0
    stale = _samples_of(run, round, first if "samples" in stages else max(first, 1))
    stale += [] if under_way else [run.student(round), run.round(round) / "eval"]
    folder = set_aside(run.round(round), stale)
    if not under_way and "samples" in stages:
        drop_rows(run.metrics, lambda row: row.get("round", 0) >= round)
    listed = "".join(f"\n  {line}" for line in lines)
    if folder:
        log.info("Round %d starts again, and %s has its old results:%s", round, folder, listed)
    if run.has_trained():
        steps = max(at.total_steps, run.steps_done(round - 1) if round > 1 else 0)
        run._update(changes=[*info.changes, Change(round, steps, lines)])
        log.warning("From round %d on, the run has other inputs than before:%s", round, listed)


def set_aside(parent: Path, paths: Sequence[Path]) -> Path | None:
    """Returns where they now are, if any existed."""
    folder = parent / "set_aside" / uuid.uuid4().hex[:8]
    for path in filter(Path.exists, paths):
        folder.mkdir(parents=True, exist_ok=True)
        path.rename(folder / path.name)
    return folder if folder.exists() else None


def _samples_of(run: RunDir, round: int, first_batch: int) -> list[Path]:
    """Drafts stay, since each reply is kept under its model and its request."""
    folder = run.round(round)
    files = [f for f in folder.glob("*batch_*") if int(f.name.split("_")[1][:5]) >= first_batch]
    if first_batch == 0:
        files += [*folder.glob("*trajectories*"), folder / "calibration"]
        files.append(folder_of(run.trajectories(round)))
    for clock in (file for file in files if file.suffix == ".seconds"):
        remove(clock)
    return [file for file in files if file.suffix != ".drafts"]


@cache
def _defaults() -> Inputs:
    values = flatten(Recipe().model_dump(mode="json"))
    return {key: json.dumps(value) for key, value in values.items() if value not in (None, {})}


def differences(old: Inputs, new: Inputs) -> Iterator[tuple[str, str]]:
    """A key that a stored run does not have was at its default."""
    for key in dict.fromkeys(name.partition(":")[0] for name in old | new):
        parts = [p for p in _PARTS if f"{key}:{p}" in old and f"{key}:{p}" in new]
        default = _defaults().get(schema_key(key), "null")
        was, now = old.get(key, default), new.get(key, default)
        if changed := [p for p in parts if old[f"{key}:{p}"] != new[f"{key}:{p}"]]:
            named = now if was == now else f"{was} -> {now}"
            yield key, f"{key}: {_PARTS[changed[0]]} changed ({named})"
        elif not parts and json.loads(was) != json.loads(now):
            yield key, f"{key}: {redact(was, key)} -> {redact(now, key)}"


def _may_change(run: RunDir, key: str, own: Stage) -> bool:
    """A run that has stopped for a cause accepts what may mend it."""
    info = run.info()
    if (
        run.idle_mark(run.rounds_done() + 1).exists()
        and key.removeprefix("motab.") in BOUNDARY_KEYS
    ):
        return True
    if not (info and info.pause) or run.position().total_steps > info.pause.step:
        return False
    mends = {"diverged": own == "training", "filtered": own == "samples", "forked": True}
    return mends[info.pause.cause] and key != "student.model"


def _refusal(run: RunDir, lines: Sequence[str]) -> str:
    ways = ["put it back, to go on as before"]
    if done := run.rounds_done():
        ways.append(f"branch: motab-train fork {run.path} --round {done} --out DIR [key=value]")
    ways += ["add accept_changes=true, to go on with the change and record it"]
    ways += [
        "choose another output_dir, to start again" + " (or `fork`, after a round)" * (not done)
    ]
    return "\n".join(
        [
            f"{run.path} was made with another recipe or other inputs, and has trained on them:",
            *(f"  {line}" for line in lines),
            "You can:",
            *(f"  - {way}" for way in ways),
        ]
    )
