"""Making a run's folder agree with its inputs, before anything is added to it.

One rule decides: a result whose inputs have changed is set aside, unless it has been trained on.
Then the change is refused, or with `accept_changes` recorded. No later phase compares inputs.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.errors import UserError
from motab_train.grading.grader import Grader
from motab_train.methods import METHODS, find_method
from motab_train.run import reuse
from motab_train.run.ending import ending
from motab_train.run.evaluation import score_digests, update_scores
from motab_train.run.setup import Examined, Setup
from motab_train.run.sources import located
from motab_train.store import migrations
from motab_train.store.fingerprint import (
    Fingerprint,
    Result,
    bears_on,
    differences,
    of_first_round,
    of_stage,
)
from motab_train.store.metrics import Row, drop_rows, read_rows
from motab_train.store.record import question_change, write_record
from motab_train.store.run_dir import Change, Pause, RunDir, new_wandb_id, set_aside
from motab_train.store.targets import targets_folder
from motab_train.store.trajectory import read_trajectories, trajectory_line
from motab_train.utils.files import atomic, remove

log = logging.getLogger(__name__)

# These may change in a round that `motab.min_backtrack_rate` has stopped.
_BOUNDARY_KEYS = ("motab.gamma0", "motab.alpha", "motab.target_backtrack_rate")
_UNTRAINED: dict[str, object] = {"finished_rounds": 0, "final_round": None, "changes": []}


@dataclass(frozen=True)
class ChangedInput:
    key: str
    line: str  # what to tell the user
    result: Result  # the first one that it makes stale
    is_trained: bool = True  # whether its stage has taken a step
    is_over: bool = False  # whether its stage has ended, and so bears on no round under way


def update_folder(stages: Sequence[Examined]) -> Setup:
    """Sets aside what is stale, and records what the run is now made from."""
    setup = replace(stages[0].setup, stages=[stage.setup for stage in stages])
    folder = setup.folder
    folder.check_markers()
    changes = changed_inputs(stages)
    if migrations.is_outdated(folder):
        _migrate(setup)
    if not folder.has_results():
        _begin_again(folder)
    elif not folder.has_trained():
        _train_again(folder)
    if changes:
        _apply(folder, changes)

    whole = with_values(setup.whole, {"accept_changes": False})
    write_record(folder, whole, stages[0].questions, setup.record.date)
    _record_fingerprints(stages, changes)
    for stage in stages:
        reuse.keep(stage.setup)
        if stage.mix:
            with atomic(folder.mix(stage.setup.first_round)) as partial:
                partial.write_bytes(b"".join(trajectory_line(one) + b"\n" for one in stage.mix))

    # With its rounds written, a stage's teacher (or its server) need not be there any more.
    setups = [
        replace(own, uses_teacher=False)
        if all(folder.trajectories(round).exists() for round in own.rounds)
        else own
        for own in setup.stages
    ]
    return replace(setups[0], record=folder.record(), stages=setups)


def changed_inputs(stages: Sequence[Examined]) -> list[ChangedInput]:
    """Writes nothing. Raises if the run has trained on something that has changed."""
    folder, whole = stages[0].setup.folder, stages[0].setup.whole
    if not (folder.info() and folder.has_results()):
        return []
    stored = migrations.stored_stages(folder)
    under_way = folder.rounds_done() + 1
    changes = []
    for number, stage in enumerate(stages, 1):
        setup = stage.setup
        is_trained = folder.has_trained_in(setup.first_round)
        if not (is_trained or (setup.first_round == under_way and under_way in stored)):
            continue  # nothing has been made from it
        old = stored[max(first for first in stored if first <= setup.first_round)]
        for change in _differences(old, stage):
            line = f"stage {number}, {change.line}" if len(stages) > 1 else change.line
            is_over = setup.recipe.rounds < under_way
            changes.append(ChangedInput(change.key, line, change.result, is_trained, is_over))
    changes += _swapped_servers(stages, stored)
    dropped = [first for first in stored if first > whole.rounds and folder.has_trained_in(first)]
    if dropped:
        line = f"rounds: {max(stored.items())[1]['rounds']} -> {whole.rounds}"
        changes.append(ChangedInput("rounds", line, "training"))

    if not whole.accept_changes:
        refused = [c.line for c in changes if c.is_trained and not _may_mend(folder, c)]
        if refused:
            raise UserError(_refusal(folder, refused))
    return changes


def _swapped_servers(
    stages: Sequence[Examined], stored: Mapping[int, Fingerprint]
) -> Iterator[ChangedInput]:
    """A finished stage's server is not asked, so the next stage with it answers for it."""
    for earlier, stage in pairwise(stages):
        before, setup = earlier.setup, stage.setup
        is_next = setup.first_round == setup.folder.rounds_done() + 1
        has_same_teachers = before.written.all_teachers == setup.written.all_teachers
        if is_next and has_same_teachers and setup.first_round not in stored:
            old = stored.get(before.first_round, {})
            for key, line in differences(old, setup.fingerprint):
                if f"{key}:scores" in old and f"{key}:scores" not in before.fingerprint:
                    yield ChangedInput(key, line, "samples")


def _differences(old: Fingerprint, stage: Examined) -> Iterator[ChangedInput]:
    setup, method = stage.setup, stage.method
    folder, recipe, new = setup.folder, setup.written, setup.fingerprint
    has_copy = setup.first_round == 1  # of the questions
    old = migrations.with_named_loss(folder, old, recipe, method)
    if has_copy:
        old = migrations.with_question_digest(folder, old, new, stage.questions)
    hard = '"cross_entropy"'
    stays_soft = hard not in (old.get("loss.kind", hard), new["loss.kind"])
    for key, line in differences(old, new):
        stale = bears_on(key, recipe, method)
        if stale is None or (key == "rounds" and not folder.has_trained_in(setup.first_round)):
            continue
        if key == "loss.kind" and stays_soft and not method.sets_target_k(recipe):
            stale = "training"  # one divergence reads the same targets as another
        if key == "data.path" and has_copy:
            line = question_change(folder, stage.questions) or line
        yield ChangedInput(key, line, stale)


def remaining_work(setup: Setup) -> Setup | None:
    """What is left for `train` to do, or None. Stored scores are brought up to date first."""
    folder, whole = setup.folder, setup.whole
    with Grader(whole.eval.grading_seconds, whole.grader) as grader:
        for benchmark in setup.benchmarks:
            update_scores(setup, benchmark, grader)
    record = folder.record()
    done = max(folder.rounds_done(), record.finished_rounds)
    unscored = _unscored(setup, done) if folder.has_trained() else []
    setup = replace(setup, record=record, unscored=unscored)
    end = ending(setup)
    if end is None or (end.why and unscored and whole.eval.patience):  # the scores may undo it
        _check_can_go_on(setup.at(done + 1), done)
        check_replay(setup.at(done + 1), done)
        folder.update_info(ended="")
        return setup

    _check_student(folder, end.final, "has finished")
    is_published = (record.finished_rounds, record.student_round) == (end.last, end.final)
    if is_published and folder.has_final() and record.ended == end.why and not unscored:
        way_on = f"It ended early, since {end.why}." if end.why else "Raise `rounds` to extend it."
        log.info("This run has finished: see %s. %s", folder.path / "final", way_on)
        return None
    stages = [replace(stage, uses_teacher=False) for stage in setup.stages]
    return replace(setup, finished=True, uses_teacher=False, stages=stages)


def _check_student(folder: RunDir, round: int, state: str) -> None:
    """It must be kept, or come back from the newest checkpoint."""
    can_restore = folder.checkpoints() and folder.position().round == round
    if not (folder.kept_student(round) or can_restore):
        raise UserError(
            f"{folder.path} {state}, but {folder.student(round)}, its copy in final/ and its "
            "checkpoint are all deleted. Restore one, or choose another output_dir."
        )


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
        "diverged": change.result == "training",
        "filtered": change.result == "samples",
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
        **_UNTRAINED, scores={}, inputs={}, later_stages={}, restart=0, warm_up_after=0, pause=None
    )


def _train_again(folder: RunDir) -> None:
    """If a run's training has been deleted, what followed from it does not belong to the next."""
    remove(folder.teacher(1))  # `teacher.ema` may have saved it from another student.model
    later = sorted(set(folder.path.glob("round_*")) - {folder.round(0), folder.round(1)})
    aside = set_aside(folder.path, [*later, folder.student(1), folder.round(1) / "eval"])
    if aside:
        log.info("No checkpoint is left, so the run trains again. Its results are in %s.", aside)

    def follows_training(row: Row) -> bool:
        last_kept = (
            1 if row.keys() & {"synthesis/seconds", "synthesis/attempts"} else 0
        )  # round 1's samples stay
        return row.get("round", 0) > last_kept

    drop_rows(folder.metrics, follows_training)
    folder.update_info(**_UNTRAINED)


def _apply(folder: RunDir, changes: Sequence[ChangedInput]) -> None:
    """Sets aside what nothing was trained on, and records a change to what was."""
    round = folder.rounds_done() + 1
    at = folder.position()
    is_training = at.round == round and at.total_steps > 0
    samples_changed = any(change.result == "samples" and not change.is_over for change in changes)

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
    lines = [change.line for change in changes if change.is_trained]
    if lines:
        listed = "".join(f"\n  {line}" for line in lines)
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
        files += [*folder.round(round).glob("*attempts*"), folder.no_question_mark(round)]
        files += [folder.round(round) / "calibration", targets_folder(folder.trajectories(round))]
    for file in files:
        if file.suffix == ".seconds":
            remove(file)
    return [file for file in files if file.suffix != ".drafts"]


def _record_fingerprints(stages: Sequence[Examined], changes: Sequence[ChangedInput]) -> None:
    found = stages[0].setup
    folder = found.folder
    record = folder.record()
    stored = {1: record.inputs, **record.later_stages}
    inputs, digests, before = {}, {}, ""
    for stage in stages:
        setup, new = stage.setup, stage.setup.fingerprint
        old = stored.get(setup.first_round, {})
        # A digest that this verb did not take stays, unless its key now names something else.
        same = {key for key, value in new.items() if old.get(key) == value}
        kept = {name: old[name] for name in old if ":" in name and name.partition(":")[0] in same}
        inputs[setup.first_round] = kept | new
        before = of_stage(before, new, setup.written, stage.method, _prompts(setup))
        digests[setup.recipe.rounds] = before
    folder.update_info(
        inputs=inputs.pop(1),
        later_stages=inputs,
        stage_digests=digests,
        extended_after=found.record.extended_after,
        revisions=found.record.revisions,
        held_out=found.record.held_out,
    )
    if not folder.has_trained():
        first = of_first_round(found.fingerprint, found.written, stages[0].method, _prompts(found))
        folder.update_info(first_round=first)
    elif any(change.is_trained for change in changes):
        folder.update_info(first_round="")
    if changes and record.pause:  # its message no longer holds
        folder.update_info(pause=Pause(record.pause.step, record.pause.cause))


def _prompts(setup: Setup) -> list[str]:
    """A template may print the date on which the run began."""
    chats = [setup.chat("student"), *(part.chat("teacher") for part in setup.by_teacher())]
    return [chat.rendered_template() for chat in chats]


def _check_can_go_on(setup: Setup, done: int) -> None:
    """`setup` is in the stage of the next round."""
    folder, record = setup.folder, setup.record
    if done > folder.rounds_done():
        raise UserError(
            f"{folder.path} cannot be extended, since its rounds have been deleted. Start a new "
            f"run with student.model={folder.path / 'final'} and another output_dir."
        )
    began = max(setup.first_round - 1, record.optimiser_began)
    starts_afresh = began == done and not (folder.checkpoints() and folder.position().round > done)
    if began and starts_afresh:
        _check_student(folder, began, "goes on with a new optimiser")
        return
    if began and record.restart and setup.recipe.train.lora and not folder.kept_student(began):
        raise UserError(f"This fork's adapter adds to {folder.student(began)}. Restore it.")
    check_position(folder, setup.recipe.rounds)


def check_replay(setup: Setup, done: int) -> None:
    """Of the rounds that the one after `done` will train on again."""
    for round in range(max(1, done + 1 - setup.recipe.train.replay), done + 1):
        _check_replayed(setup, round)


def _check_replayed(setup: Setup, round: int) -> None:
    """A fork or an accepted change may have given the run another loss since that round."""
    recipe, path = setup.recipe, setup.folder.trajectories(round)
    method = find_method(recipe.method)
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
