"""What a run keeps of its recipe and questions, for the next attempt to compare with."""

import datetime
import json
from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import msgspec

from motab_train.config.recipe import SHIPPED, load_recipe, recipe_yaml, stages_of
from motab_train.config.settings import Recipe
from motab_train.data import Question, is_glob
from motab_train.errors import UserError
from motab_train.store.run_dir import RULES, RunDir, RunInfo, new_wandb_id
from motab_train.utils.files import atomic, remove, write_text


def write_record(
    folder: RunDir, recipe: Recipe, questions: Sequence[Question], date: str | None = None
) -> None:
    """Writes `run.json`, `recipe.yaml` and `questions.jsonl`."""
    if folder.info() is None:
        for name in ("questions.jsonl", "recipe.yaml"):
            if (folder.path / name).exists():
                raise UserError(
                    f"{folder.path} is not a run, and its {name} would be overwritten. Choose "
                    "another output_dir."
                )
        date = date or datetime.date.today().isoformat()
        folder.write_info(RunInfo(date=date, wandb_id=new_wandb_id()))
    if not folder.has_results():
        folder.update_info(rules=RULES)
        copy_shipped_recipes(folder)
        remove(folder.teacher(1))  # `teacher.ema` may have saved it from another student.model
    keep_questions(folder, questions)
    write_text(folder.path / "recipe.yaml", recipe_yaml(recipe))


def copy_shipped_recipes(folder: RunDir) -> None:
    texts = {path.stem: path.read_text("utf-8") for path in sorted(SHIPPED.glob("*.yaml"))}
    write_text(folder.path / "shipped_recipes.json", json.dumps(texts, indent=1) + "\n")


def stored_recipe(folder: RunDir) -> Recipe | None:
    """The recipe of a run that has results to protect."""
    if not folder.has_results():
        return None
    if folder.info() is None:
        raise UserError(f"{folder.path} holds results but no run.json. Choose another output_dir.")
    return load_recipe(str(folder.path / "recipe.yaml"))


def stored_first_stage(folder: RunDir) -> Recipe | None:
    """`questions.jsonl` has its questions."""
    stored = stored_recipe(folder)
    return stored and stages_of(stored)[0].recipe


def stored_questions(folder: RunDir) -> list[Question]:
    path = _questions_file(folder)
    try:
        return msgspec.json.Decoder(Question).decode_lines(path.read_bytes())
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise UserError(f"{path} is damaged ({error}). Restore it, or delete it.") from None


def reads_alike(one: Recipe, other: Recipe) -> bool:
    """Whether they choose the same questions from the same source."""
    same_data = one.data == other.data.model_copy(update={"overlap": one.data.overlap})
    return same_data and one.seed == other.seed


def reusable_questions(folder: RunDir, recipe: Recipe, path: str) -> list[Question] | None:
    """A hub data set is read once: it can be huge, and it can change under a run."""
    stored = stored_first_stage(folder)
    kept_for = attrgetter("grader", "method", "teachers")  # these decide which columns
    if stored is None or not reads_alike(stored, recipe) or kept_for(stored) != kept_for(recipe):
        return None
    is_local = Path(path).expanduser().exists() or is_glob(path)
    if is_local or not _questions_file(folder).exists():
        return None
    return stored_questions(folder)


def question_change(folder: RunDir, questions: Sequence[Question]) -> str | None:
    """The first difference from the questions that the run has kept."""
    if not _questions_file(folder).exists():
        return None
    stored = stored_questions(folder)
    changed = "The questions have changed: "
    for number, (old, new) in enumerate(zip(stored, questions, strict=False), 1):
        for field in fields(Question):
            if field.name == "row" and not (old.row and new.row):
                continue  # a row is kept whole only where something reads it
            was, now = getattr(old, field.name), getattr(new, field.name)
            if was != now:
                was, now = _around_difference(repr(was), repr(now))
                return f"{changed}the {field.name} of question {number} was {was} and is now {now}"
    if len(stored) != len(questions):
        return (
            f"{changed}there were {len(stored):,} questions, and now there are {len(questions):,}"
        )
    return None


def _around_difference(was: str, now: str) -> tuple[str, str]:
    first = next((n for n, (a, b) in enumerate(zip(was, now, strict=False)) if a != b), 0)
    window = slice(max(0, first - 60), first + 60)
    return was[window], now[window]


def _questions_file(folder: RunDir) -> Path:
    return folder.path / "questions.jsonl"


def keep_questions(folder: RunDir, questions: Sequence[Question]) -> None:
    path = _questions_file(folder)
    lines = msgspec.json.Encoder().encode_lines(questions)
    if not path.exists() or path.read_bytes() != lines:
        with atomic(path) as partial:
            partial.write_bytes(lines)
