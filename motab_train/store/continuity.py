"""What a run keeps of its recipe and questions, for the next attempt to compare with."""

import datetime
import hashlib
import json
import logging
import uuid
from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import msgspec

from motab_train.config.recipe import SHIPPED, flatten, load_recipe, recipe_yaml, schema_key
from motab_train.config.settings import Recipe
from motab_train.data import Question, is_glob
from motab_train.errors import UserError
from motab_train.store.run_dir import RULES, RunDir, RunInfo
from motab_train.utils.files import atomic, remove, write_text

log = logging.getLogger(__name__)

_NAME = "shipped_recipes.json"
_FIRST_RELEASE = Path(__file__).with_name("released_recipes.json")  # its runs have no copy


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
    "accept_changes", "eval.validation", "train.sequence_parallel",
)  # fmt: skip
# These engine arguments change the model itself.
_MODEL_KEYS = tuple(
    f"{role}.engine_args.{name}"
    for role in ("student", "teacher")
    for name in ("hf_overrides", "quantization", "kv_cache_dtype")
)
# These may change in a round that `motab.min_backtrack_rate` has stopped.
BOUNDARY_KEYS = ("gamma0", "alpha", "target_backtrack_rate")


def stored_recipe(run: RunDir) -> Recipe | None:
    """The recipe of a run that has results to protect."""
    if not run.has_results():
        return None
    if run.info() is None:
        raise UserError(f"{run.path} holds results but no run.json. Choose another output_dir.")
    return load_recipe(str(run.path / "recipe.yaml"))


def is_free(key: str) -> bool:
    key = schema_key(key)
    return key.startswith(FREE_KEYS) and not key.startswith(_MODEL_KEYS)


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
    stored = stored_recipe(run)
    read_by = attrgetter("data", "seed", "grader", "method", "teachers")
    same = stored is not None and read_by(stored) == read_by(recipe) and _snapshot(run).exists()
    local = Path(path).expanduser().exists() or is_glob(path)
    return stored_questions(run) if same and not local else None


def question_change(run: RunDir, questions: Sequence[Question]) -> str | None:
    """The first difference from the questions that the run has kept."""
    stored = stored_questions(run) if _snapshot(run).exists() else questions
    changed = "The questions have changed: "
    names = [field.name for field in fields(Question)]
    for number, (old, new) in enumerate(zip(stored, questions, strict=False), 1):
        # A row is kept whole only where something reads it.
        for field in (f for f in names if f != "row" or (old.row and new.row)):
            if (was := getattr(old, field)) != (now := getattr(new, field)):
                was, now = _around_difference(repr(was), repr(now))
                return f"{changed}the {field} of question {number} was {was} and is now {now}"
    if len(stored) != len(questions):
        return (
            f"{changed}there were {len(stored):,} questions, and now there are {len(questions):,}"
        )
    return None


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
    _keep_questions(run, questions)
    write_text(run.path / "recipe.yaml", recipe_yaml(recipe))
    return info


def models_digest(recipe: Recipe) -> str:
    """By the models' names and times. Runs without a fingerprint keep their drafts under it."""
    names = recipe.student.model, recipe.teacher_model or recipe.student.model
    files = [file for name in names for file in sorted(Path(name).glob("*")) if file.is_file()]
    values = flatten(recipe.model_dump(mode="json"))
    facts = (
        (*names, recipe.dtype),
        sorted((key, value) for key, value in values.items() if key.startswith(_MODEL_KEYS)),
        [(file.name, file.stat().st_mtime_ns) for file in files],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:10]


def _keep_questions(run: RunDir, questions: Sequence[Question]) -> None:
    lines = msgspec.json.Encoder().encode_lines(questions)
    if not _snapshot(run).exists() or _snapshot(run).read_bytes() != lines:
        with atomic(_snapshot(run)) as partial:
            partial.write_bytes(lines)
