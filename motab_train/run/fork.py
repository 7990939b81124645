"""`fork`: a new run that holds another's first rounds."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.recipe import load_recipe, recipe_yaml, stages_of, with_values
from motab_train.config.settings import Recipe
from motab_train.data import recipe_questions
from motab_train.engines.environment import require_vllm, set_rank_environment
from motab_train.errors import UserError
from motab_train.methods import assumed_method
from motab_train.run.placing import place
from motab_train.run.preflight import examine
from motab_train.run.resume import check_replay
from motab_train.run.setup import Verb
from motab_train.run.sources import locate, located
from motab_train.store.metrics import read_rows, write_rows
from motab_train.store.migrations import stored_fingerprint, stored_recipe_today, stored_stages
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.record import copy_shipped_recipes, keep_questions, reusable_questions
from motab_train.store.run_dir import Change, Pause, RunDir, RunInfo, new_wandb_id, read_marker
from motab_train.utils import user_code
from motab_train.utils.files import atomic, expand_home, hard_link, write_text

log = logging.getLogger(__name__)

# A fork may be made on another machine than the one that will train it.
_ON_ANY_MACHINE = {"train.liger": None, "train.attention": "auto", "train.sequence_parallel": 1}


def fork(source: Path, round: int, out: Path, overrides: Sequence[str]) -> None:
    parent = RunDir(expand_home(source, "fork"))
    out = expand_home(out, "--out").absolute()
    if parent.info() is None:
        raise UserError(f"{source} is not a run: it has no run.json.")
    stored = load_recipe(str(parent.path / "recipe.yaml"))
    recipe = _forked_recipe(parent, stored, out, overrides)
    _check_out(parent, out)
    _check(parent, round, stored, recipe)
    why_fresh = _why_optimiser_is_lost(parent, round, stored, recipe)
    if why_fresh and not parent.kept_student(round):
        raise UserError(
            f"Round {round} of {source} has no student, and {why_fresh}. Fork at another round."
        )
    try:
        _check_can_train(parent, round, recipe)
    except UserError as error:
        raise UserError(f"The fork could not train, so it is not made. {error}") from None
    record = _forked_record(parent, round, recipe, why_fresh)

    with atomic(out) as partial:
        child = RunDir(partial)
        _link_rounds(parent, child, round)
        kept = [parent.path / "questions.jsonl", parent.path / "reused"]
        if not why_fresh:
            kept.append(parent.checkpoint(parent.steps_done(round)))
        if _at(recipe, round + 1).teacher.ema is not None:
            kept.append(parent.teacher(round + 1))
        for path in filter(Path.exists, kept):
            hard_link(path, partial / path.relative_to(parent.path))
        rows = [row for row in read_rows(parent.metrics) if row.get("round", 0) <= round]
        write_rows(child.metrics, rows)
        write_text(partial / "recipe.yaml", recipe_yaml(recipe))
        copy_shipped_recipes(child)
        child.write_info(record)
        _renew_hub_questions(parent, child, recipe)

    if why_fresh and not _ends_a_stage(parent, round):
        log.warning("The optimiser starts afresh, with a warm-up, since %s.", why_fresh)
    if recipe.train.lora and record.restart:
        log.info(
            "The fork's adapter adds to round %d's student, and would be wrong on student.model. "
            "So its students have the merged weights, and no adapter/.",
            record.restart,
        )
    log.info(
        "%s holds rounds 1 to %d. To train it on:\n  motab-train --recipe %s",
        out,
        round,
        out / "recipe.yaml",
    )


def _forked_recipe(parent: RunDir, stored: Recipe, out: Path, overrides: Sequence[str]) -> Recipe:
    """On W&B it must not pass for its parent, nor for one more seed of its parent's group."""
    recipe = stored_recipe_today(parent, overrides)
    given = {override.partition("=")[0] for override in overrides}
    values: dict[str, object] = {"output_dir": str(out)}
    for label in ("name", "group"):
        is_parents = getattr(recipe.wandb, label) == getattr(stored.wandb, label)
        if is_parents and f"wandb.{label}" not in given:
            values[f"wandb.{label}"] = None
    return with_values(recipe, values)


def _why_optimiser_is_lost(parent: RunDir, round: int, stored: Recipe, recipe: Recipe) -> str:
    """Empty if the fork can go on from the round's checkpoint."""
    base = parent.record().restart
    if recipe.train.lora != stored.train.lora:
        return "train.lora has changed"
    if not parent.checkpoint(parent.steps_done(round)).is_dir():
        return f"round {round}'s checkpoint is gone (train.keep_checkpoints)"
    if base and not parent.student(base).is_dir():
        return f"its checkpoint needs round {base}'s student, which is gone"
    return ""


def _ends_a_stage(parent: RunDir, round: int) -> bool:
    """Then the next round has a new optimiser in any run."""
    return any(int(inputs["rounds"]) == round for inputs in stored_stages(parent).values())


def _keeps_adapter(parent: RunDir, round: int, recipe: Recipe) -> bool:
    """Whether the round's student has an adapter on student.model that the fork can train on."""
    student, lora = parent.kept_student(round), recipe.train.lora
    if student is None or lora is None or parent.record().restart:
        return False
    path = student / "adapter" / "adapter_config.json"
    if not path.exists():
        return False
    config = read_marker(path, dict[str, object], "Restore it.")
    return (config.get("r"), config.get("lora_alpha")) == (lora.rank, lora.alpha)


def _link_rounds(parent: RunDir, child: RunDir, round: int) -> None:
    for number in range(round + 1):
        if parent.round(number).is_dir():
            hard_link(parent.round(number), child.round(number), leave_out=["set_aside"])
    student = parent.kept_student(round)  # perhaps only in final/
    if student and not child.student(round).exists():
        hard_link(student, child.student(round))


def _renew_hub_questions(parent: RunDir, child: RunDir, recipe: Recipe) -> None:
    """A run trusts its copy of a hub data set, and the parent's was read with other keys."""
    recipe = stages_of(recipe)[0].recipe
    path = locate(recipe.data.path)
    if reusable_questions(child, recipe, path) and not reusable_questions(parent, recipe, path):
        keep_questions(child, recipe_questions(with_values(recipe, {"data.path": path})))


def _forked_record(parent: RunDir, round: int, recipe: Recipe, why_fresh: str) -> RunInfo:
    record = parent.record()
    steps = parent.steps_done(round)
    # The parent's later changes are in its recipe, so they hold from the fork's first round on.
    changes = [
        change if change.round <= round else Change(round + 1, steps, change.what)
        for change in record.changes
    ]
    if why_fresh:
        restart = 0 if _keeps_adapter(parent, round, recipe) else round
        record = replace(record, restart=restart, warm_up_after=round)
    if why_fresh and not _ends_a_stage(parent, round):
        changes.append(Change(round + 1, steps, [f"The optimiser starts afresh: {why_fresh}"]))
    return replace(
        record,
        wandb_id=new_wandb_id(),
        finished_rounds=0,
        final_round=None,
        ended="",
        card="",
        inputs=stored_fingerprint(parent),
        changes=changes,
        parent=str(parent.path.absolute()),
        pause=Pause(steps, "forked"),
    )


def _at(recipe: Recipe, round: int) -> Recipe:
    """With the keys of that round's stage."""
    return [stage for stage in stages_of(recipe) if stage.first_round <= round][-1].recipe


def _check_out(parent: RunDir, out: Path) -> None:
    refuse_run_files(out)
    if os.path.lexists(out):  # even an empty folder may be a mount, or have its own permissions
        raise UserError(f"{out} exists already. Give --out a folder that does not.")
    if out.resolve().is_relative_to(parent.path.resolve()):
        raise UserError(f"--out lies inside {parent.path}, which a fork leaves as it is.")


def _check(parent: RunDir, round: int, stored: Recipe, recipe: Recipe) -> None:
    if round < 1:
        raise UserError(
            f"A fork holds rounds 1 to N, so --round cannot be {round}. To start from the "
            f"untrained student:\n  motab-train --recipe {parent.path}/recipe.yaml output_dir=DIR"
        )
    done = parent.rounds_done()
    if round > done:
        raise UserError(
            f"{parent.path} has finished {done} round(s), so --round cannot be {round}."
        )
    if recipe.student.model != stored.student.model:
        raise UserError("A fork goes on with its parent's student. For another, start a new run.")
    if recipe.rounds <= round:
        raise UserError(
            f"The fork holds {round} round(s), so with rounds={recipe.rounds} none is left to "
            f"train. Add rounds={round + 1}, or more."
        )
    ema, before = _at(recipe, round + 1).teacher.ema, _at(recipe, round).teacher.ema
    later = parent.teacher(round + 1).exists() and ema == _at(stored, round + 1).teacher.ema
    if None not in (ema, before) and not (later or parent.teacher(round).exists()):
        raise UserError(
            f"teacher.ema needs round {round}'s averaged teacher, and {parent.path} keeps only its "
            "newest. Fork at the last round, or set teacher.ema=null."
        )
    parent.check_markers()


def _check_can_train(parent: RunDir, round: int, recipe: Recipe) -> None:
    """A run's own checks, but for those of the machine and any that would run the recipe's code."""
    has_own_code = recipe.trust_remote_code
    for own in (stage.recipe for stage in stages_of(recipe)):
        needs_teacher = assumed_method(own).needs_teacher and not own.synthesis.reuse
        located(own, teacher=needs_teacher, questions=True)
        for key, name in {
            "method": own.method,
            "grader": own.grader,
            "loss.kind": own.loss.kind,
        }.items():
            if name and user_code.split(name)[0]:
                user_code.require_file(key, name)
                has_own_code = True
    if has_own_code or recipe.grader:
        log.info("`fork` runs no code that a recipe names, so `train` will check the other keys.")
        return

    require_vllm()
    set_rank_environment()  # before torch is imported
    written = with_values(recipe, {**_ON_ANY_MACHINE, "output_dir": str(parent.path)})
    stages = examine(written, place(written, Verb.TRAIN), Verb.TRAIN, weights=False)
    check_replay(next(stage.setup for stage in stages if round + 1 in stage.setup.rounds), round)
