"""Runs of earlier releases, brought to today's form. They go on with what they began with.

`rules` in `run.json` tells the releases apart: it is 1 for 0.1, 2 for 0.2, 3 for 0.3, and then 4.
"""

import base64
import hashlib
import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from motab_train.config.recipe import flatten, load_recipe, with_values
from motab_train.config.settings import Recipe
from motab_train.config.study import Keys, Study, overrides_of, values_at
from motab_train.data import Question, fill_prompt
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.evaluation.scoring import Benchmark, Item, QuestionFile
from motab_train.methods import Method
from motab_train.store.fingerprint import MODEL_KEYS, Fingerprint, differences, keys_of
from motab_train.store.metrics import read_rows
from motab_train.store.record import (
    question_change,
    reads_alike,
    stored_first_stage,
    stored_questions,
    stored_recipe,
)
from motab_train.store.run_dir import RULES, RunDir, RunInfo, read_marker
from motab_train.store.targets import Targets
from motab_train.store.trajectory import Trajectory, read_trajectories

log = logging.getLogger(__name__)

_FIRST_RECIPES = Path(__file__).with_name("released_recipes.json")  # runs of 0.1 have no copy
_KEPT = (
    "This release reads %s differently (see `motab-train questions`). The run keeps the questions "
    "that it began with; a new output_dir gets the new reading."
)
_DEFAULTS_TO_0_3 = {
    "motab.gamma0": 0.3,
    "motab.self_revisions": 0,
    "motab.drop_wrong": False,
    "train.global_batch_size": 32,
    "train.learning_rate": 5e-5,
    "data.overlap": "keep",
}
_ESCAPE = re.compile(r"[\a-\r]|\\[abtnvfr]")
# The keys that decide a benchmark's responses.
_ASKED_BY = ("eval.", "student.", "data.prompt", "data.system", "max_length", "dtype", "seed")


def recipe_as_begun(recipe: Recipe) -> Recipe:
    """What the same command meant when its run began. The user's own changes still show."""
    folder = RunDir(Path(recipe.output_dir).expanduser())
    if recipe.origin is None or load_recipe(*recipe.origin) != recipe:
        return recipe
    file, overrides = recipe.origin
    if not folder.has_results():
        home = RunDir(Path(file).parent)  # a stored run's recipe may begin another
        return _with_loss_as_meant(home, recipe) if Path(file).name == "recipe.yaml" else recipe
    copy = folder.path / "shipped_recipes.json"
    way_on = "Restore it, or resume with the run's own recipe.yaml and `{}` in this file."
    texts = read_marker(copy if copy.exists() else _FIRST_RECIPES, dict[str, str], way_on)
    defaults = _DEFAULTS_TO_0_3 if began_before_0_4(folder) else {}
    then = _with_target_as_begun(folder, load_recipe(file, overrides, texts, defaults))
    then = _with_loss_as_meant(folder, then)
    old, new = flatten(then.model_dump()), flatten(recipe.model_dump())
    kept = [f"{key}={old.get(key)!r}" for key in old | new if old.get(key) != new.get(key)]
    if kept:
        log.info(
            "A default or a shipped recipe has changed since %s began, and the run keeps %s.",
            folder.path,
            ", ".join(kept),
        )
    return then


def stored_recipe_today(folder: RunDir, overrides: Sequence[str] = ()) -> Recipe:
    """The run's `recipe.yaml`, as it was meant."""
    defaults = _DEFAULTS_TO_0_3 if began_before_0_4(folder) else {}
    recipe = load_recipe(str(folder.path / "recipe.yaml"), overrides, defaults=defaults)
    return _with_loss_as_meant(folder, recipe)


def began_before_0_4(folder: RunDir) -> bool:
    """Such a run was also warned of some things that are now refused, and may go on."""
    info = folder.info()
    return info is not None and info.rules <= 3 and folder.has_results()


def with_named_loss(
    folder: RunDir, old: Fingerprint, recipe: Recipe, method: Method
) -> Fingerprint:
    """Up to 0.3, `cross_entropy` stood for the method's own loss, whatever that was."""
    if not began_before_0_4(folder) or old.get("loss.kind") not in (None, '"cross_entropy"'):
        return old
    was_opd = old.get("method") == '"opd"'
    own = method.own_loss(recipe) if old.get("method") == json.dumps(recipe.method) else None
    name = "renormalised_reverse_kl" if was_opd else own or "cross_entropy"
    return old | {"loss.kind": json.dumps(name)}


def _with_loss_as_meant(folder: RunDir, recipe: Recipe) -> Recipe:
    """Up to 0.3, `opd`'s own loss was the renormalised one."""
    if not began_before_0_4(folder) or recipe.loss.kind not in (None, "cross_entropy"):
        return recipe
    stored = stored_recipe(folder)
    assert stored is not None
    stays_opd = stored.method == recipe.method == "opd" and stored.loss.kind is not None
    return _changed(recipe, "loss.kind", "renormalised_reverse_kl" if stays_opd else None)


def _with_target_as_begun(folder: RunDir, recipe: Recipe) -> Recipe:
    """Up to 0.3, an inherited target overruled a `gamma0` that the user had set."""
    stored = stored_recipe(folder) if began_before_0_4(folder) else None
    if stored is None or recipe.origin is None or recipe.motab.target_backtrack_rate:
        return recipe
    is_typed = any("target_backtrack_rate" in override for override in recipe.origin[1])
    if is_typed or recipe.motab.gamma0 != stored.motab.gamma0:
        return recipe
    return _changed(recipe, "motab.target_backtrack_rate", stored.motab.target_backtrack_rate)


def _changed(recipe: Recipe, key: str, value: object) -> Recipe:
    changed = with_values(recipe, {key: value})
    return changed.loaded_from(*recipe.origin) if recipe.origin else changed


def study_as_begun(study: Study) -> Study:
    """Up to 0.3, tuning had one seed, and each trial lay directly in `ARM/tuning/`.

    Such a study keeps its one seed unless `tune.seeds` is set. The trials of that seed stay at
    that depth, new ones too, which is how it is known the next time.
    """
    has_flat_trials = any(study.folder.glob("*/tuning/*/recipe.yaml"))
    if not (study.grid and (has_flat_trials or _was_compared_after_one_seed(study.folder))):
        return study
    seed = study.tuning_seeds()[0]
    moved = {}
    for arm in study.arms:
        for point in study.points():
            usual = study.trial_folder(arm, point, seed)
            flat = usual.parent.with_name(f"{usual.parent.name}-{usual.name}")
            moved[usual] = _released_trial(study, arm, point, seed) or flat
    if study.tuning_seed_count is None:
        log.info("This study began with one tuning seed, and keeps it. For more, set tune.seeds.")
    return replace(study, tuning_seed_count=study.tuning_seed_count or 1, moved_trials=moved)


def lowers_alpha(record: RunInfo) -> bool:
    """Whether calibration may. 0.1 never did, and its rounds must end under their boundary."""
    return record.rules > 1


def mixes_teachers(record: RunInfo) -> bool:
    """Up to 0.3, a batch of questions could have several teachers."""
    return record.rules <= 3


def questions_as_begun(
    folder: RunDir, read: Callable[[], list[Question]], recipe: Recipe, source: Path
) -> list[Question]:
    """What `read` gives, unless only today's way of reading `source` makes that differ."""
    stored = stored_first_stage(folder)
    if stored is None or not reads_alike(stored, recipe):
        return read()
    rules = folder.record().rules
    copy = folder.path / "questions.jsonl"
    if rules >= RULES or not copy.exists():
        return read()
    untouched = _is_untouched(source, copy, rules)
    try:
        questions = read()
    except UserError:
        if not untouched:
            raise
        questions = []
    if not question_change(folder, questions):
        return questions
    kept = stored_questions(folder)
    read_more_fully = rules == 1 and _are_parts(kept, questions)
    if rules == 3:  # No question has been worded otherwise since, and a file's times may mislead.
        asked = {_without_escapes(question.question) for question in kept}
        untouched = untouched and all(_without_escapes(q.question) in asked for q in questions)
    if untouched or read_more_fully or _without_escapes(kept) == _without_escapes(questions):
        log.warning(_KEPT, source)
        return kept
    return questions


def mix_as_begun(folder: RunDir, recipe: Recipe) -> list[Trajectory]:
    """Up to 0.3, `train.mix` was read otherwise, and in the file's order. Empty for a later run."""
    if not (began_before_0_4(folder) and folder.has_trained() and folder.mix(1).exists()):
        return []
    stored = stored_first_stage(folder)
    if stored is None or stored.train.mix.path != recipe.train.mix.path:
        return []
    log.info("The run keeps train.mix as it first read it, in %s.", folder.mix(1))
    return list(read_trajectories(folder.mix(1)))


def benchmarks_as_begun(folder: RunDir, recipe: Recipe) -> list[Benchmark]:
    """0.1 worded them otherwise, and read only a part of some rows."""
    info = folder.info()
    if info is None or info.rules > 1 or not folder.has_results():
        return load_benchmarks(recipe)
    benchmarks = load_benchmarks(recipe, released_wording=True)
    return [_as_first_asked(folder, recipe, benchmark) for benchmark in benchmarks]


def stored_fingerprint(folder: RunDir) -> Fingerprint:
    """Before 0.3 a run kept none, so its models and files are known by their names alone."""
    return folder.record().inputs or keys_of(stored_recipe_today(folder))


def stored_stages(folder: RunDir) -> dict[int, Fingerprint]:
    """Each stage's fingerprint, by its first round."""
    return {1: stored_fingerprint(folder), **folder.record().later_stages}


def with_question_digest(
    folder: RunDir, old: Fingerprint, new: Fingerprint, questions: Sequence[Question]
) -> Fingerprint:
    """Where `old` has no digest of the questions, the copy that the run kept decides."""
    key = "data.path:rows"
    if key in old:
        return old
    return old | {key: "" if question_change(folder, questions) else new[key]}


def is_outdated(folder: RunDir) -> bool:
    """Whether it began before 0.3, and so needs `rename_drafts` and `adopt_scores`."""
    info = folder.info()
    return info is not None and info.rules < 3


def rename_drafts(folder: RunDir, located: Recipe, models_digest: str) -> None:
    """Before 0.3, drafts were kept under the models' names and times, not their content."""
    if folder.record().inputs:
        return
    for drafts in list(folder.path.glob(f"round_*/**/*.drafts/{digest_of_names(located)}")):
        drafts.rename(drafts.with_name(models_digest))


def digest_of_names(recipe: Recipe) -> str:
    names = recipe.student.model, recipe.teacher_model or recipe.student.model
    files = [file for name in names for file in sorted(Path(name).glob("*")) if file.is_file()]
    values = flatten(recipe.model_dump(mode="json"))
    facts = (
        (*names, recipe.dtype),
        sorted((key, value) for key, value in values.items() if key.startswith(MODEL_KEYS)),
        [(file.name, file.stat().st_mtime_ns) for file in files],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:10]


def adopt_scores(
    folder: RunDir,
    fingerprint: Fingerprint,
    benchmarks: Sequence[Benchmark],
    digests: Mapping[str, str],
) -> None:
    """Gives stored responses today's `digests`, if they were asked as they would be today.

    Their grading is marked as out of date, since the grader has changed.
    """
    if not folder.has_results():
        return
    changed = differences(stored_fingerprint(folder), fingerprint)
    if any(key.startswith(_ASKED_BY) for key, _ in changed):
        return
    scores = dict(folder.record().scores)
    for benchmark in benchmarks:
        name = benchmark.name
        if name in scores:
            continue
        files = [file for own in folder.responses(name).values() for file in own]
        if all(_asks(file, benchmark) for file in files):
            scores[name] = digests[name], "an earlier release's"
    folder.update_info(scores=scores)


def targets_in_extra(sample: Trajectory, loss: str) -> Targets | None:
    """The top tokens that 0.3 and earlier kept in the sample itself, for `opd`'s own loss.

    They are renormalised already, so they serve no other loss. They are stored flat, with a row
    for each trained token or for each token after the prompt, and without the width of a row.
    """
    if "top_ids" not in sample.extra:
        return None
    if loss == "cross_entropy":
        raise UserError(
            f"Trajectory {sample.id} has the teacher's top tokens, but its method declares no "
            "loss. Name it as Method(write, loss=lambda recipe: 'renormalised_reverse_kl')."
        )
    if loss != "renormalised_reverse_kl":
        return None
    ids = np.frombuffer(base64.b64decode(sample.extra["top_ids"]), "<i4")
    logprobs = np.frombuffer(base64.b64decode(sample.extra["top_logprobs"]), "<f4")
    response = np.arange(len(sample.token_ids)) >= sample.prompt_length
    trained = np.zeros_like(response)
    for start, end in sample.loss_spans:
        trained[start:end] = True
    # A row begins with its likeliest token, so a rise is the start of a row.
    rises = np.flatnonzero(logprobs[1:] > logprobs[:-1]) + 1
    width = int(np.gcd.reduce([len(ids), *rises]))
    fitting = [mask for mask in (trained, response) if mask.sum() * width == len(ids)]
    width_is_unknown = width == 1 or (len(rises) < 8 and (trained == response).all())
    if not fitting and not (width_is_unknown and len(ids) % trained.sum() == 0):
        raise UserError(
            f"Trajectory {sample.id} has top tokens for {len(ids) // width} positions, but "
            f"{response.sum()} tokens after its prompt and {trained.sum()} trained ones. Delete "
            "its round's trajectories, to write them again."
        )
    mask = fitting[0] if fitting else trained
    return Targets(mask, ids.reshape(mask.sum(), -1), logprobs.reshape(mask.sum(), -1))


def _was_compared_after_one_seed(folder: Path) -> bool:
    """For a study whose trials have been deleted."""
    try:
        arms = json.loads((folder / "comparison.json").read_bytes())
        return any(arm["tuned"] and "grid" not in arm for arm in arms)
    except (OSError, ValueError, TypeError, KeyError):  # none, or not one of ours
        return False


def _released_trial(study: Study, arm: str, point: Keys, seed: int) -> Path | None:
    """Two points could have one name, so the trial's own recipe says whose it is."""
    name = re.sub(r"[^\w.,=+-]", "_", ",".join(overrides_of(point)))
    keys = [*point, "seed"]
    for file in (study.folder / arm).glob("tuning/*/recipe.yaml"):
        if file.parent.name != name:
            continue
        if values_at(load_recipe(str(file)), keys) == values_at(study.run(arm, seed, point), keys):
            return file.parent
    return None


def _is_untouched(source: Path, copy: Path, rules: int) -> bool:
    """Whether the user's files are older than the run's copy of their questions."""
    if not source.exists():
        return False
    files = list(source.rglob("*")) if source.is_dir() else [source]
    # `cp -p` keeps a file's mtime, and moves its ctime.
    times = [file.stat().st_mtime if rules == 1 else file.stat().st_ctime for file in files]
    return bool(times) and max(times) < copy.stat().st_mtime


def _as_first_asked(folder: RunDir, recipe: Recipe, benchmark: Benchmark) -> Benchmark:
    path = folder.round(0) / "eval" / f"{benchmark.name}.jsonl"
    if not (isinstance(benchmark, QuestionFile) and path.exists()):
        return benchmark
    with path.open("rb") as lines:
        rows = [row for row in map(json.loads, lines) if row["sample"] == 0]
    old = [Question(row["question_id"], row["question"], row["answer"]) for row in rows]
    new = [
        Question(item.id, item.question, item.answer, history=item.history)
        for item in benchmark.items
    ]
    if old == new or not _are_parts(old, new):
        return benchmark
    log.warning(_KEPT, benchmark.name)
    items = (Item(q.id, q.question, fill_prompt(recipe.data.prompt, q), q.answer) for q in old)
    return replace(benchmark, items=tuple(items))


def _without_escapes(value: object) -> object:
    """The same for a text that has lost its backslashes and for today's reading of it."""
    if isinstance(value, Question):
        value = astuple(value)
    if isinstance(value, dict):
        return {key: _without_escapes(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_without_escapes(item) for item in value]
    return _ESCAPE.sub("", value) if isinstance(value, str) else value


def _are_parts(old: list[Question], new: list[Question]) -> bool:
    return len(old) == len(new) and all(map(_is_part_of, old, new))


def _is_part_of(old: Question, new: Question) -> bool:
    """Options, a passage or a dialogue may have joined it, and only then may its answer differ."""
    texts = [new.question, *(text for _, text in new.history)]
    same = (old.question, old.history) == (new.question, new.history)
    answered_alike = old.answer in (None, new.answer, new.solution)
    return any(old.question in text for text in texts) and (answered_alike or not same)


def _asks(file: Path, benchmark: Benchmark) -> bool:
    """Whether a file of responses has the benchmark's questions. A rank's part has only some."""
    questions = {(index, item.question) for index, item in enumerate(benchmark.items)}
    asked = {(row["item"], row["question"]) for row in read_rows(file)}
    return asked == questions if file.stem == benchmark.name else asked <= questions
