"""Writing a file of trajectories: one method, on the engines, with one teacher."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.distributed import stopping
from motab_train.methods import Method
from motab_train.run.run import Run
from motab_train.store.targets import write_targets
from motab_train.store.trajectory import Trajectory
from motab_train.synthesis.client import Model
from motab_train.synthesis.dispatch import Amend, Pilot, remove_rank_files
from motab_train.synthesis.drafts import Drafts
from motab_train.synthesis.turns import Turns
from motab_train.synthesis.writer import Assignment, Writer

log = logging.getLogger(__name__)


def write_trajectories(
    run: Run,
    path: Path,
    assignments: Sequence[Assignment],
    method: Method,
    round: int,
    purpose: str = "synthesis",
    pilot: Pilot | None = None,
    amend: Amend | None = None,
) -> None:
    """Makes `path`, with a trajectory for each assignment. `method` need not be the run's own."""
    world = run.world
    drafts = Drafts(path, run.models_digest())
    if _is_written(run, path):
        world.on_main(drafts.discard)
        return

    turns, writer = _writer(run, path, method, round, purpose)
    description = _description(run, round, purpose)
    if drafts:
        log.info("%s: going on from the drafts of %d.", description, len(drafts))
    elif drafts.of_other_models:
        log.info("%s: the models have changed, so the drafts are not used.", description)

    async def job(index: int) -> bytes:
        with drafts.of(assignments[index].id) as replies:
            return await writer(assignments[index], replies)

    ids = [assignment.id for assignment in assignments]
    max_in_flight = run.recipe.synthesis.max_in_flight
    try:
        with stopping.keeping(drafts.save):
            run.engines.run_jobs(turns, path, ids, job, max_in_flight, description, pilot, amend)
    finally:
        drafts.save()
    world.on_main(drafts.discard)


def write_attempts(run: Run, path: Path, assignments: Sequence[Assignment], round: int) -> None:
    """The student works alone."""
    if _is_written(run, path):
        return
    turns, writer = _writer(run, path, run.method, round, "attempts")
    run.engines.run_jobs(
        turns,
        path,
        [assignment.id for assignment in assignments],
        lambda index: writer.attempt(assignments[index]),
        run.recipe.synthesis.max_in_flight,
        f"Round {round} attempts",
    )


def score_stored(
    run: Run,
    path: Path,
    assignments: Sequence[Assignment],
    stored: Callable[[str], Trajectory],
    round: int,
) -> None:
    """Makes `path` of samples that exist, with their soft targets. `stored` finds each by id."""
    if _is_written(run, path):
        return
    turns, writer = _writer(run, path, run.method, round, "synthesis")
    run.engines.run_jobs(
        turns,
        path,
        [assignment.id for assignment in assignments],
        lambda index: writer.add_targets(assignments[index], stored(assignments[index].id)),
        run.recipe.synthesis.max_in_flight,
        _description(run, round, "soft targets"),
    )


def _is_written(run: Run, path: Path) -> bool:
    exists = run.world.on_main(path.exists)
    if exists:
        run.world.on_main(lambda: remove_rank_files(path))  # a kill may have left these
    return exists


def _description(run: Run, round: int, purpose: str) -> str:
    return f"Round {round} {purpose}" + (f" ({run.entry})" if run.entry else "")


def _writer(run: Run, path: Path, method: Method, round: int, purpose: str) -> tuple[Turns, Writer]:
    """Wakes the engines that the purpose needs."""
    # A user's method may read these, and finds the values that are in force.
    in_force = {"motab.gamma0": run.recipe.motab.gamma0_so_far}
    recipe = with_values(run.recipe, {**in_force, "loss.kind": run.method.loss_of(run.recipe)})
    teachers_round = None if purpose == "attempts" else round
    turns, student_engine, teacher_engine = run.engines.turns(run, teachers_round)
    student = Model.of("student", student_engine, run.chat("student"), recipe)
    teacher = bridge = keep_targets = None
    if teacher_engine:
        student = replace(student, writes_ahead=run.plan.job.swaps)
        teacher = Model.of("teacher", teacher_engine, run.chat("teacher"), recipe)
        bridge = run.bridge()
        if purpose == "synthesis" and method.target_k(recipe):
            teacher = replace(teacher, target_k=method.target_k(recipe))
            keep_targets = partial(write_targets, path, run.start_id)
    writer = Writer(
        recipe,
        method,
        round,
        student,
        teacher,
        bridge,
        run.grader,
        purpose,
        run.entry,
        keep_targets,
        run.method_round(round),
    )
    return turns, writer
