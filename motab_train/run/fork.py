"""`fork`: a new run that holds another's first rounds."""

import logging
import uuid
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.recipe import load_recipe, recipe_yaml, with_values
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import check_method_name
from motab_train.store.continuity import record_shipped
from motab_train.store.metrics import read_rows, write_rows
from motab_train.store.migrations import inputs_of
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.run_dir import Change, Pause, RunDir
from motab_train.utils.files import atomic, hard_link, write_text

log = logging.getLogger(__name__)


def fork(source: Path, round: int, out: Path, overrides: Sequence[str]) -> None:
    parent, out = RunDir(source.expanduser()), out.expanduser().absolute()
    if (info := parent.info()) is None:
        raise UserError(f"{source} is not a run: it has no run.json.")
    stored = load_recipe(str(parent.path / "recipe.yaml"))
    recipe = with_values(
        load_recipe(str(parent.path / "recipe.yaml"), overrides), {"output_dir": str(out)}
    )
    _check(parent, round, out, stored, recipe)
    checkpoint = parent.checkpoint(steps := parent.steps_done(round))
    carried = checkpoint.is_dir() and recipe.train.lora == stored.train.lora
    if not (student := parent.kept_student(round)) and not carried:
        raise UserError(f"Round {round} of {source} has neither its student nor its checkpoint.")
    with atomic(out) as partial:
        child = RunDir(partial)
        for number in range(round + 1):
            if parent.round(number).is_dir():
                hard_link(parent.round(number), child.round(number), leave_out=["set_aside"])
        if student and not child.student(round).exists():
            hard_link(student, child.student(round))
        kept = [parent.path / "questions.jsonl", *[checkpoint] * carried]
        kept += [parent.teacher(round + 1)] * (recipe.teacher.ema is not None)
        for path in filter(Path.exists, kept):
            hard_link(path, partial / path.relative_to(parent.path))
        write_rows(
            child.metrics, [r for r in read_rows(parent.metrics) if r.get("round", 0) <= round]
        )
        write_text(partial / "recipe.yaml", recipe_yaml(recipe))
        record_shipped(child)
        child.write_info(
            replace(
                info,
                wandb_id=uuid.uuid4().hex[:12],
                finished_rounds=0,
                inputs=info.inputs or inputs_of(parent),
                changes=[
                    c if c.round <= round else Change(round + 1, steps, c.what)
                    for c in info.changes
                ],
                parent=str(parent.path.absolute()),
                restart=info.restart if carried else round,
                pause=Pause(steps, "forked"),
            )
        )
    if not carried:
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


def _check(parent: RunDir, round: int, out: Path, stored: Recipe, recipe: Recipe) -> None:
    check_method_name(recipe.method)
    refuse_run_files(out)
    if out.resolve().is_relative_to(parent.path.resolve()):
        raise UserError(f"--out lies inside {parent.path}, which a fork leaves as it is.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(f"{out} exists already. Give --out a new folder.")
    if not 1 <= round <= (done := parent.rounds_done()):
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
