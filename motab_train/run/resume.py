"""Making a run's folder agree with its inputs, before anything is added to it.

One rule decides: a result whose inputs have changed is set aside, unless it has been trained on.
Then the change is refused, or with `accept_changes` recorded. No later phase compares inputs.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.grading.grader import Grader
from motab_train.methods import METHODS, Method
from motab_train.run.evaluation import score_digests, update_scores
from motab_train.run.setup import Setup
from motab_train.run.sources import located
from motab_train.store import migrations
from motab_train.store.fingerprint import Fingerprint, Stage, differences, of_first_round, stage
from motab_train.store.metrics import Row, drop_rows, read_rows
from motab_train.store.record import question_change, write_record
from motab_train.store.run_dir import Change, Pause, RunDir, new_wandb_id, set_aside
from motab_train.store.targets import targets_folder
from motab_train.store.trajectory import Trajectory, read_trajectories, trajectory_line
from motab_train.utils.files import atomic, remove

log = logging.getLogger(__name__)

# These may change in a round that `motab.min_backtrack_rate` has stopped.
_BOUNDARY_KEYS = ("motab.gamma0", "motab.alpha", "motab.target_backtrack_rate")


@dataclass(frozen=True)
class ChangedInput:
    key: str
    line: str  # what to tell the user
    stage: Stage  # the first result that it makes stale


def update_folder(
    setup: Setup, method: Method, questions: Sequence[Question], mix: Sequence[Trajectory]
) -> Setup:
    """Sets aside what is stale, and records what the run is now made from."""
    folder, recipe = setup.folder, setup.recipe
    folder.check_markers()
    changes = changed_inputs(folder, setup.fingerprint, setup.written, method, questions)
    if migrations.is_outdated(folder):
        _migrate(setup)
    if not folder.has_results():
        _begin_again(folder)
    elif not folder.has_trained():
        _train_again(folder)
    if changes:
        _apply(folder, changes)

    write_record(folder, with_values(setup.written, {"accept_changes": False}), questions)
    _record_fingerprint(setup, method, has_changed=bool(changes))
    if mix:
        with atomic(folder.path / "mix.jsonl") as partial:
            partial.write_bytes(b"".join(trajectory_line(sample) + b"\n" for sample in mix))

    # With every round written, a teacher (or its server) need not be there any more.
    is_written = all(folder.trajectories(n + 1).exists() for n in range(recipe.rounds))
    uses_teacher = setup.uses_teacher and not is_written
    return replace(setup, record=folder.record(), uses_teacher=uses_teacher)


def changed_inputs(
    folder: RunDir, new: Fingerprint, recipe: Recipe, method: Method, questions: Sequence[Question]
) -> list[ChangedInput]:
    """Writes nothing. Raises if the run has trained on something that has changed."""
    if not (folder.info() and folder.has_results()):
        return []
    old = migrations.stored_fingerprint(folder)
    old = migrations.with_named_loss(folder, old, recipe, method)
    old = migrations.with_question_digest(folder, old, new, questions)
    hard = '"cross_entropy"'
    stays_soft = hard not in (old.get("loss.kind", hard), new["loss.kind"])

    changes = []
    for key, line in differences(old, new):
        stale = stage(key, recipe, method)
        if stale is None or (key == "rounds" and recipe.rounds > int(old[key])):
            continue
        if key == "loss.kind" and stays_soft:  # one divergence reads the same targets as another
            stale = "training"
        if key == "data.path":
            line = question_change(folder, questions) or line
        changes.append(ChangedInput(key, line, stale))

    if folder.has_trained() and not recipe.accept_changes:
        refused = [change.line for change in changes if not _may_mend(folder, change)]
        if refused:
            raise UserError(_refusal(folder, refused))
    return changes


def remaining_work(setup: Setup, method: Method) -> Setup | None:
    """What is left for `train` to do, or None. Stored scores are brought up to date first."""
    folder, recipe = setup.folder, setup.recipe
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        for benchmark in setup.benchmarks:
            update_scores(setup, benchmark, grader)
    record = folder.record()
    done = max(folder.rounds_done(), record.finished_rounds)
    unscored = _unscored(setup, done) if folder.has_trained() else []
    if done < recipe.rounds:
        _check_can_go_on(setup, done)
        check_replay(setup, method, done)
        return replace(setup, record=record, unscored=unscored)

    if not folder.kept_student(recipe.rounds):
        can_restore = folder.checkpoints() and folder.position().round == recipe.rounds
        if not can_restore:
            raise UserError(
                f"{folder.path} has finished, but final/, the last student and the checkpoint are "
                "all deleted. Restore one, or choose another output_dir."
            )
    if record.finished_rounds == recipe.rounds and folder.has_final() and not unscored:
        final = folder.path / "final"
        log.info("This run has finished: see %s. Raise `rounds` to extend it.", final)
        return None
    return replace(setup, record=record, unscored=unscored, finished=True, uses_teacher=False)


def check_position(folder: RunDir, rounds: int) -> None:
    """The newest checkpoint must lie in the first unfinished round, or just before it."""
    done, at = folder.rounds_done(), folder.position()
    if at.round > done + 1:
        raise UserError(
            f"{folder.round(done + 1)} is missing or incomplete, but the checkpoint is from round "
            f"{at.round}. Restore that folder; an empty file named `done` in it is enough."
        )
    if 0 < done < rounds and at.total_steps < folder.steps_done(done):
        raise UserError(
            f"{folder.path} has no checkpoint from the end of round {done}, so it cannot go on. "
            f"Start a new run with student.model={folder.student(done)} and another output_dir."
        )


def _migrate(setup: Setup) -> None:
    named = located(setup.written, teacher=setup.uses_teacher, questions=False)
    migrations.rename_drafts(setup.folder, named, setup.models_digest())
    digests = {benchmark.name: score_digests(setup, benchmark)[0] for benchmark in setup.benchmarks}
    migrations.adopt_scores(setup.folder, setup.fingerprint, setup.benchmarks, digests)


def _may_mend(folder: RunDir, change: ChangedInput) -> bool:
    """A run that has stopped for a cause accepts what may mend it."""
    if change.key in _BOUNDARY_KEYS and folder.idle_mark(folder.rounds_done() + 1).exists():
        return True
    pause = folder.record().pause
    if pause is None or folder.position().total_steps > pause.step:
        return False
    begins_from_weights = folder.record().restart == folder.rounds_done()
    mends = {
        "diverged": change.stage == "training",
        "filtered": change.stage == "samples",
        # A checkpoint or an adapter that the fork kept fits only its own train.lora.
        "forked": begins_from_weights or not change.key.startswith("train.lora"),
    }
    return mends[pause.cause] and change.key != "student.model"


def _refusal(folder: RunDir, lines: Sequence[str]) -> str:
    done = folder.rounds_done()
    ways = ["put it back, to go on as before"]
    if done:
        ways.append(f"branch: motab-train fork {folder.path} --round {done} --out DIR [key=value]")
    ways.append("add accept_changes=true, to go on with the change and record it")
    ways.append("choose another output_dir, to start again")
    if not done:
        ways[-1] += " (or `fork`, after a round)"
    return "\n".join(
        [
            f"{folder.path} was made with another recipe or other inputs, and has trained on them:",
            *(f"  {line}" for line in lines),
            "You can:",
            *(f"  - {way}" for way in ways),
        ]
    )


def _begin_again(folder: RunDir) -> None:
    """Of a run whose results have been deleted, nothing may pass for the new run's."""
    if folder.info() is None:
        return
    if any("round" in row for row in read_rows(folder.metrics)):
        aside = set_aside(folder.path, [folder.metrics, *folder.path.glob("round_*")])
        log.info("No result is left, so the run starts again. Its old metrics are in %s.", aside)
        folder.update_info(wandb_id=new_wandb_id())
    folder.update_info(
        finished_rounds=0, changes=[], scores={}, inputs={}, restart=0, warm_up_after=0, pause=None
    )


def _train_again(folder: RunDir) -> None:
    """If a run's training has been deleted, what followed from it does not belong to the next."""
    remove(folder.teacher(1))  # `teacher.ema` may have saved it from another student.model
    later = sorted(set(folder.path.glob("round_*")) - {folder.round(0), folder.round(1)})
    aside = set_aside(folder.path, [*later, folder.student(1), folder.round(1) / "eval"])
    if aside:
        log.info("No checkpoint is left, so the run trains again. Its results are in %s.", aside)

    def follows_training(row: Row) -> bool:
        last_kept = 1 if "synthesis/seconds" in row else 0  # round 1's samples stay
        return row.get("round", 0) > last_kept

    drop_rows(folder.metrics, follows_training)
    folder.update_info(finished_rounds=0, changes=[])


def _apply(folder: RunDir, changes: Sequence[ChangedInput]) -> None:
    """Sets aside what nothing was trained on, and records a change to what was."""
    round = folder.rounds_done() + 1
    at = folder.position()
    is_training = at.round == round and at.total_steps > 0
    samples_changed = any(change.stage == "samples" for change in changes)

    # Batches before the first stale one have been trained on. Later ones follow from that training.
    first_stale = 0
    if is_training:
        first_stale = at.batch + 1 if at.step else at.batch
    if not samples_changed:
        first_stale = max(first_stale, 1)
    stale = _sample_files(folder, round, first_stale)
    if not is_training:
        stale += [folder.student(round), folder.round(round) / "eval"]
    aside = set_aside(folder.round(round), stale)
    if samples_changed and not is_training:
        drop_rows(folder.metrics, lambda row: row.get("round", 0) >= round)

    lines = [change.line for change in changes]
    listed = "".join(f"\n  {line}" for line in lines)
    if aside:
        log.info("Round %d starts again, and %s has its old results:%s", round, aside, listed)
    if folder.has_trained():
        steps = max(at.total_steps, folder.steps_done(round - 1) if round > 1 else 0)
        folder.update_info(changes=[*folder.record().changes, Change(round, steps, lines)])
        log.warning("From round %d on, the run has other inputs than before:%s", round, listed)


def _sample_files(folder: RunDir, round: int, first_batch: int) -> list[Path]:
    """From that batch on. Their clocks are deleted.

    Drafts stay, since each reply is kept under its model and its request.
    """
    files = [
        file
        for file in folder.round(round).glob("*batch_*")
        if int(file.name.split("_")[1][:5]) >= first_batch
    ]
    if first_batch == 0:
        files += folder.round(round).glob("*trajectories*")
        files += [folder.round(round) / "calibration", targets_folder(folder.trajectories(round))]
    for file in files:
        if file.suffix == ".seconds":
            remove(file)
    return [file for file in files if file.suffix != ".drafts"]


def _record_fingerprint(setup: Setup, method: Method, has_changed: bool) -> None:
    folder, new = setup.folder, setup.fingerprint
    record = folder.record()
    # A digest that this verb did not take stays, unless its key now names something else.
    same = {key for key, value in new.items() if record.inputs.get(key) == value}
    kept = {
        name: value
        for name, value in record.inputs.items()
        if ":" in name and name.partition(":")[0] in same
    }
    found = setup.record
    folder.update_info(inputs=kept | new, revisions=found.revisions, held_out=found.held_out)
    if not folder.has_trained():
        # A template may print the date on which the run began.
        chats = [setup.chat("student"), *(part.chat("teacher") for part in setup.by_teacher())]
        prompts = [chat.rendered_template() for chat in chats]
        folder.update_info(first_round=of_first_round(new, setup.written, method, prompts))
    elif has_changed:
        folder.update_info(first_round="")
    if has_changed and record.pause:  # its message no longer holds
        folder.update_info(pause=Pause(record.pause.step, record.pause.cause))


def _check_can_go_on(setup: Setup, done: int) -> None:
    folder, recipe, record = setup.folder, setup.recipe, setup.record
    if done > folder.rounds_done():
        raise UserError(
            f"{folder.path} cannot be extended, since its rounds have been deleted. Start a new "
            f"run with student.model={folder.path / 'final'} and another output_dir."
        )
    starts_afresh = record.optimiser_began == done and not folder.checkpoints()
    needed = done if starts_afresh else record.restart
    if needed and not folder.student(needed).is_dir():
        student = folder.student(needed)
        raise UserError(f"This fork began from {student}, and needs it. Restore it.")
    if not starts_afresh:
        check_position(folder, recipe.rounds)


def check_replay(setup: Setup, method: Method, done: int) -> None:
    """Of the rounds that the one after `done` will train on again."""
    for round in range(max(1, done + 1 - setup.recipe.train.replay), done + 1):
        _check_replayed(setup, method, round)


def _check_replayed(setup: Setup, method: Method, round: int) -> None:
    """A fork or an accepted change may have given the run another loss since that round."""
    recipe, path = setup.recipe, setup.folder.trajectories(round)
    reaches = f"train.replay reaches round {round}"
    if not path.exists():
        raise UserError(f"{reaches}, which has no trajectories. Lower it.")
    first = next((sample for sample in read_trajectories(path) if sample.loss_spans), None)
    if first is None:
        return
    loss = method.loss_of(recipe)
    if method.target_k(recipe):
        has_targets = targets_folder(path).exists() or migrations.targets_in_extra(first, loss)
        if not has_targets:
            raise UserError(f"{reaches}, which has no soft targets. Lower it.")
    elif first.method in METHODS and METHODS[first.method].own_loss(recipe) != loss:
        raise UserError(
            f"{reaches}, whose samples of method={first.method} teach nothing without their soft "
            "targets. Lower it, or set loss.kind."
        )


def _unscored(setup: Setup, done: int) -> list[tuple[int, Path | None]]:
    """As `Setup.unscored`."""
    folder = setup.folder
    rows = read_rows(folder.metrics)
    rounds: list[tuple[int, Path | None]] = []
    for round in range(done + 1):
        logged = {name for row in rows if row.get("round") == round for name in row}
        names = [b.name for b in setup.benchmarks if f"eval/{b.name}/pass@1" not in logged]
        responses = folder.round(round) / "eval"
        unanswered = [name for name in names if not (responses / f"{name}.jsonl").exists()]
        student = folder.kept_student(round) if round else Path(setup.recipe.student.model)
        if unanswered and student:
            rounds.append((round, student))
            continue
        if unanswered:
            lost = ", ".join(unanswered)
            log.warning("Round %d has no score on %s, since its student is deleted.", round, lost)
        if len(names) > len(unanswered):
            rounds.append((round, None))
    return rounds
