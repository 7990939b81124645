"""Making sure that a resumed run is still the same experiment."""

import datetime
import hashlib
import itertools
import logging
import uuid
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import msgspec

from motab_train.base.files import atomic, remove, write_text
from motab_train.config.recipe import flatten, load_recipe, recipe_yaml
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.questions import Question
from motab_train.questions.folders import is_glob
from motab_train.store.run_dir import RULES, RunDir, RunInfo
from motab_train.store.shipped import record_shipped

log = logging.getLogger(__name__)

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
)  # fmt: skip
# These engine arguments change the model itself.
_MODEL_KEYS = tuple(
    f"{role}.engine_args.{name}"
    for role in ("student", "teacher")
    for name in ("hf_overrides", "quantization", "kv_cache_dtype")
)
# These may change in a round that `motab.min_backtrack_rate` has stopped.
_BOUNDARY_KEYS = ("gamma0", "alpha", "target_backtrack_rate")
_WAY_OUT = "Change it back to resume, or choose another output_dir."


def _stored_recipe(run: RunDir) -> Recipe | None:
    """The recipe of a run that has results to protect."""
    if not run.has_results():
        return None
    if run.info() is None:
        raise UserError(f"{run.path} holds results but no run.json. Choose another output_dir.")
    return load_recipe(str(run.path / "recipe.yaml"))


def check_recipe(run: RunDir, recipe: Recipe) -> None:
    if (stored := _stored_recipe(run)) is None:
        return
    free = [*FREE_KEYS, "data.path"]  # the questions themselves are compared instead
    trained = run.has_trained()
    free += ["rounds"] if recipe.rounds > stored.rounds or not trained else []
    free += [] if trained else ["train."]
    free += [] if any(run.path.glob("round_*/eval/*")) else ["eval."]
    idle = run.idle_mark(run.rounds_done() + 1).exists()
    free += [f"motab.{key}" for key in _BOUNDARY_KEYS if idle]
    old, new = flatten(stored.model_dump()), flatten(recipe.model_dump())
    changes = [
        f"  {key}: {old.get(key)!r} -> {new.get(key)!r}"
        for key in old | new
        if old.get(key) != new.get(key)
        and (key.startswith(_MODEL_KEYS) or not key.startswith(tuple(free)))
    ]
    if changes:
        force = f"To go on with the change, make it in {run.path / 'recipe.yaml'} too."
        raise UserError(
            "\n".join([f"{run.path} was made with another recipe:", *changes, _WAY_OUT, force])
        )


def check_position(run: RunDir, rounds: int) -> None:
    """The newest checkpoint must lie in the first unfinished round, or just before it."""
    done, at = run.rounds_done(), run.position()
    if at.round > done + 1:
        raise UserError(
            f"{run.round(done + 1)} is missing or incomplete, but the checkpoint is from round "
            f"{at.round}. Restore that folder; an empty file named `done` in it is enough."
        )
    if 0 < done < rounds and at.total_steps < run.steps_done(done):
        raise UserError(
            f"{run.path} has no checkpoint from the end of round {done}, so it cannot go on. Start "
            f"a new run with student.model={run.student(done)} and another output_dir."
        )


def _snapshot(run: RunDir) -> Path:
    return run.path / "questions.jsonl"


def stored_questions(run: RunDir) -> list[Question]:
    return msgspec.json.Decoder(Question).decode_lines(_snapshot(run).read_bytes())


def reusable_questions(run: RunDir, recipe: Recipe, path: str) -> list[Question] | None:
    """A hub data set is read once: it can be huge, and it can change under a run."""
    stored = _stored_recipe(run)
    same = stored is not None and stored.data == recipe.data
    local = Path(path).expanduser().exists() or is_glob(path)
    return stored_questions(run) if same and not local else None


def check_questions(run: RunDir, questions: Sequence[Question]) -> None:
    if not run.has_results():
        return
    stored = stored_questions(run)
    for number, (old, new) in enumerate(itertools.zip_longest(stored, questions), 1):
        if old == new:
            continue
        if old is None or new is None:
            change = f"there were {len(stored):,} questions, and now there are {len(questions):,}"
        else:
            field = next(name for name in asdict(old) if getattr(old, name) != getattr(new, name))
            was, now = _around_difference(repr(getattr(old, field)), repr(getattr(new, field)))
            change = f"the {field} of question {number} was {was} and is now {now}"
        raise UserError(f"The questions have changed since {run.path} began: {change}. {_WAY_OUT}")


def _around_difference(a: str, b: str) -> tuple[str, str]:
    first = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), 0)
    window = slice(max(0, first - 60), first + 60)
    return a[window], b[window]


def record(run: RunDir, recipe: Recipe, questions: Sequence[Question]) -> RunInfo:
    """Writes down what the run is, for the next attempt to compare with."""
    info = run.info()
    if info is None:
        for name in ("questions.jsonl", "recipe.yaml"):
            if (run.path / name).exists():
                raise UserError(
                    f"{run.path} is not a run, and its {name} would be overwritten. Choose "
                    "another output_dir."
                )
        info = RunInfo(date=datetime.date.today().isoformat(), wandb_id=uuid.uuid4().hex[:12])
        run.write_info(info)
    if not run.has_results():
        run.write_info(info := msgspec.structs.replace(info, rules=RULES))
        record_shipped(run)
        remove(run.teacher(1))  # `teacher.ema` may have saved it from another student.model
        with atomic(_snapshot(run)) as partial:
            partial.write_bytes(msgspec.json.Encoder().encode_lines(questions))
    _set_aside_idle_trajectories(run, recipe)
    write_text(run.path / "recipe.yaml", recipe_yaml(recipe))
    return info


def models_digest(recipe: Recipe) -> str:
    """Changes with whatever decides a model's reply to a given request."""
    names = recipe.student.model, recipe.teacher_model or recipe.student.model
    files = [file for name in names for file in sorted(Path(name).glob("*")) if file.is_file()]
    values = flatten(recipe.model_dump(mode="json"))
    facts = (
        (*names, recipe.dtype),
        sorted((key, value) for key, value in values.items() if key.startswith(_MODEL_KEYS)),
        [(file.name, file.stat().st_mtime_ns) for file in files],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:10]


def _set_aside_idle_trajectories(run: RunDir, recipe: Recipe) -> None:
    """A round has one boundary, so what a stopped one wrote under another is not trained on."""
    round = run.rounds_done() + 1
    if not (run.idle_mark(round).exists() and (stored := _stored_recipe(run))):
        return
    if all(getattr(stored.motab, key) == getattr(recipe.motab, key) for key in _BOUNDARY_KEYS):
        return
    folder = run.round(round) / "set_aside" / uuid.uuid4().hex[:8]
    for file in sorted(run.round(round).glob("trajectories.rank*.jsonl")):
        folder.mkdir(parents=True, exist_ok=True)
        file.rename(folder / file.name)
    if folder.exists():
        log.info("The boundary has changed, so round %d starts again; see %s.", round, folder)
