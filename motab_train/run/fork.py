"""`fork`: a new run that holds another's first rounds."""

import logging
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.recipe import load_recipe, recipe_yaml, with_values
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import check_method_name
from motab_train.store.metrics import read_rows, write_rows
from motab_train.store.migrations import stored_fingerprint
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.record import copy_shipped_recipes
from motab_train.store.run_dir import Change, Pause, RunDir, RunInfo, new_wandb_id
from motab_train.utils.files import atomic, hard_link, write_text

log = logging.getLogger(__name__)


def fork(source: Path, round: int, out: Path, overrides: Sequence[str]) -> None:
    parent = RunDir(source.expanduser())
    out = out.expanduser().absolute()
    if parent.info() is None:
        raise UserError(f"{source} is not a run: it has no run.json.")
    recipe_file = str(parent.path / "recipe.yaml")
    stored = load_recipe(recipe_file)
    recipe = with_values(load_recipe(recipe_file, overrides), {"output_dir": str(out)})
    _check(parent, round, out, stored, recipe)
    checkpoint = parent.checkpoint(parent.steps_done(round))
    keeps_optimiser = checkpoint.is_dir() and recipe.train.lora == stored.train.lora
    if not (keeps_optimiser or parent.kept_student(round)):
        raise UserError(f"Round {round} of {source} has neither its student nor its checkpoint.")

    with atomic(out) as partial:
        child = RunDir(partial)
        _link_rounds(parent, child, round)
        kept = [parent.path / "questions.jsonl"]
        if keeps_optimiser:
            kept.append(checkpoint)
        if recipe.teacher.ema is not None:
            kept.append(parent.teacher(round + 1))
        for path in filter(Path.exists, kept):
            hard_link(path, partial / path.relative_to(parent.path))
        rows = [row for row in read_rows(parent.metrics) if row.get("round", 0) <= round]
        write_rows(child.metrics, rows)
        write_text(partial / "recipe.yaml", recipe_yaml(recipe))
        copy_shipped_recipes(child)
        child.write_info(_forked_record(parent, round, keeps_optimiser))

    if not keeps_optimiser:
        why = "train.lora has changed" if checkpoint.is_dir() else "that round's checkpoint is gone"
        log.warning("The optimiser's state starts afresh, since %s (train.keep_checkpoints).", why)
    if recipe.rounds <= round:
        log.warning("No round is left to train, so no changed key has any effect. Raise `rounds`.")
    log.info(
        "%s holds rounds 1 to %d. To train it on:\n  motab-train --recipe %s",
        out,
        round,
        out / "recipe.yaml",
    )


def _link_rounds(parent: RunDir, child: RunDir, round: int) -> None:
    for number in range(round + 1):
        if parent.round(number).is_dir():
            hard_link(parent.round(number), child.round(number), leave_out=["set_aside"])
    student = parent.kept_student(round)  # perhaps only in final/
    if student and not child.student(round).exists():
        hard_link(student, child.student(round))


def _forked_record(parent: RunDir, round: int, keeps_optimiser: bool) -> RunInfo:
    record = parent.record()
    steps = parent.steps_done(round)
    return replace(
        record,
        wandb_id=new_wandb_id(),
        finished_rounds=0,
        inputs=stored_fingerprint(parent),
        # The parent's later changes are in its recipe, so they hold from the fork's first round on.
        changes=[
            change if change.round <= round else Change(round + 1, steps, change.what)
            for change in record.changes
        ],
        parent=str(parent.path.absolute()),
        restart=record.restart if keeps_optimiser else round,
        pause=Pause(steps, "forked"),
    )


def _check(parent: RunDir, round: int, out: Path, stored: Recipe, recipe: Recipe) -> None:
    check_method_name(recipe.method)
    refuse_run_files(out)
    if out.resolve().is_relative_to(parent.path.resolve()):
        raise UserError(f"--out lies inside {parent.path}, which a fork leaves as it is.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(f"{out} exists already. Give --out a new folder.")
    done = parent.rounds_done()
    if not 1 <= round <= done:
        raise UserError(
            f"{parent.path} has finished {done} round(s), so --round cannot be {round}."
        )
    if recipe.rounds < round:
        raise UserError(f"The fork holds {round} rounds, so `rounds` cannot be {recipe.rounds}.")
    if recipe.student.model != stored.student.model:
        raise UserError("A fork goes on with its parent's student. For another, start a new run.")
    later = parent.teacher(round + 1).exists() and recipe.teacher.ema == stored.teacher.ema
    if recipe.teacher.ema is not None and not (later or parent.teacher(round).exists()):
        raise UserError(
            f"teacher.ema needs round {round}'s averaged teacher, and {parent.path} keeps only its "
            "newest. Fork at the last round, or set teacher.ema=null."
        )
