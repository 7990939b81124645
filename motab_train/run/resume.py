"""Making a run's folder agree with its inputs, before anything is added to it."""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.grading.grader import Grader
from motab_train.methods import Method
from motab_train.run import fingerprint, scores
from motab_train.run.setup import Setup
from motab_train.store import continuity, migrations
from motab_train.store.metrics import drop_rows, read_rows
from motab_train.store.run_dir import Pause, RunDir
from motab_train.store.targets import folder_of
from motab_train.store.trajectory import Trajectory, trajectory_line
from motab_train.utils.files import atomic, remove

log = logging.getLogger(__name__)


def changes(
    setup: Setup, method: Method, questions: Sequence[Question]
) -> tuple[list[str], set[fingerprint.Stage]]:
    """Writes nothing. Raises if the run has trained on something that has changed."""
    run, info = setup.run, setup.run.info()
    if not (info and run.has_results()):
        return [], set()
    old = info.inputs or migrations.inputs_of(run)
    old = old | migrations.rows_of(run, old, setup.inputs, questions)
    return fingerprint.settle(run, old, setup.inputs, setup.written, method, questions)


def record(
    setup: Setup, method: Method, questions: Sequence[Question], mix: Sequence[Trajectory]
) -> Setup:
    run, (lines, stages) = setup.run, changes(setup, method, questions)
    migrations.adopt(setup)
    if not run.has_results():
        _begin_again(run)
    elif not run.has_trained():
        _train_again(run)
    if lines:
        fingerprint.apply(run, lines, stages)
    info = continuity.record(run, with_values(setup.written, {"accept_changes": False}), questions)
    # A digest that this verb did not take stays, unless its key now names something else.
    same = {key for key, value in setup.inputs.items() if info.inputs.get(key) == value}
    kept = {k: v for k, v in info.inputs.items() if ":" in k and k.partition(":")[0] in same}
    run._update(inputs=kept | setup.inputs, revisions=setup.revisions)
    if not run.has_trained():
        first = fingerprint.of_first_round(setup.inputs, setup.written, method, _prompts(setup))
        run._update(first_round=first)
    elif lines:
        run._update(first_round="")
    if lines and info.pause:
        run._update(pause=Pause(info.pause.step, info.pause.cause))
    if mix:
        with atomic(run.path / "mix.jsonl") as partial:
            partial.write_bytes(b"".join(trajectory_line(sample) + b"\n" for sample in mix))
    return replace(
        setup,
        wandb_id=info.wandb_id,
        restart=info.restart,
        lowers_alpha=migrations.lowers_alpha(run),
    )


def _prompts(setup: Setup) -> list[str]:
    """One of each model, since a template may print the date on which the run began."""
    teachers = [setup.taught_by(entry) for entry in setup._entries] if setup.uses_teacher else []
    chats = [setup.chat("student"), *(taught.chat("teacher") for taught in teachers)]
    return [chat.rendered_template() for chat in chats]


def progress(setup: Setup, grader: Grader) -> Setup | None:
    """What is left for `train` to do, or None."""
    run, rounds, chat = setup.run, setup.recipe.rounds, setup.chat("student")
    for benchmark in setup.benchmarks:
        new = scores.fingerprint(benchmark, setup.recipe, setup.inputs, chat)
        scores.settle(run, benchmark, new, chat, grader)
    info = run.info()
    assert info is not None
    done = max(run.rounds_done(), info.finished_rounds)
    unscored = _unscored(setup, done) if run.has_trained() else []
    if done < rounds:
        _check_position(run, done, rounds, info.restart)
        _check_replay(setup, done)
    elif not (run.kept_student(rounds) or (run.position().round == rounds and run.checkpoints())):
        raise UserError(
            f"{run.path} has finished, but final/, the last student and the checkpoint are all "
            "deleted. Restore one, or choose another output_dir."
        )
    elif info.finished_rounds == rounds and run.has_final() and not unscored:
        log.info("This run has finished: see %s. Raise `rounds` to extend it.", run.path / "final")
        return None
    return replace(setup, finished=done >= rounds, unscored=unscored)


def _check_position(run: RunDir, done: int, rounds: int, restart: int) -> None:
    if done > run.rounds_done():
        raise UserError(
            f"{run.path} cannot be extended, since its rounds have been deleted. Start a new run "
            f"with student.model={run.path / 'final'} and another output_dir."
        )
    if restart and not run.student(restart).is_dir():
        raise UserError(f"This fork began from {run.student(restart)}, and needs it. Restore it.")
    if not (restart == done and not run.checkpoints()):
        continuity.check_position(run, rounds)


def _check_replay(setup: Setup, done: int) -> None:
    soft = setup.recipe.loss.kind != "cross_entropy"
    for round in range(max(1, done + 1 - setup.recipe.train.replay), done + 1):
        path = setup.run.trajectories(round)
        if not path.exists() or (soft and not folder_of(path).exists()):
            lacking = "soft targets" if path.exists() else "trajectories"
            raise UserError(
                f"train.replay reaches round {round}, which has no {lacking}. Lower it."
            )


def _unscored(setup: Setup, done: int) -> list[tuple[int, Path | None]]:
    run, rows, rounds = setup.run, read_rows(setup.run.metrics), []
    for round in range(done + 1):
        logged = {name for row in rows if row.get("round") == round for name in row}
        names = [b.name for b in setup.benchmarks if f"eval/{b.name}/pass@1" not in logged]
        asked = [n for n in names if not (run.round(round) / "eval" / f"{n}.jsonl").exists()]
        student = run.kept_student(round) if round else Path(setup.recipe.student.model)
        if asked and not student:
            lost = ", ".join(asked)
            log.warning("Round %d has no score on %s, since its student is deleted.", round, lost)
        if (asked and student) or len(names) > len(asked):
            rounds.append((round, student if asked else None))
    return rounds


def _begin_again(run: RunDir) -> None:
    """Of a run whose results have been deleted, nothing may pass for the new run's."""
    if run.info() is None:
        return
    if any("round" in row for row in read_rows(run.metrics)):
        folder = fingerprint.set_aside(run.path, [run.metrics, *run.path.glob("round_*")])
        log.info("No result is left, so the run starts again. Its old metrics are in %s.", folder)
        run._update(wandb_id=uuid.uuid4().hex[:12])
    run._update(finished_rounds=0, changes=[], scores={}, inputs={}, restart=0, pause=None)


def _train_again(run: RunDir) -> None:
    """If a run's training has been deleted, what followed from it does not belong to the next."""
    remove(run.teacher(1))  # `teacher.ema` may have saved it from another student.model
    later = sorted(set(run.path.glob("round_*")) - {run.round(0), run.round(1)})
    if folder := fingerprint.set_aside(run.path, [*later, run.student(1), run.round(1) / "eval"]):
        log.info("No checkpoint is left, so the run trains again. Its results are in %s.", folder)

    def follows(row: dict[str, float]) -> bool:
        last_kept = 1 if "synthesis/seconds" in row else 0  # round 1's samples stay
        return row.get("round", 0) > last_kept

    drop_rows(run.metrics, follows)
    run._update(finished_rounds=0, changes=[])
