"""Writing a file of trajectories: one method, on the engines, with one teacher."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from motab_train.distributed import stopping
from motab_train.grading.grader import Grader
from motab_train.methods import Method
from motab_train.run.engines import Engines
from motab_train.run.setup import Setup
from motab_train.store.targets import write_targets
from motab_train.synthesis.client import Model
from motab_train.synthesis.dispatch import Pilot, Result, remove_rank_files
from motab_train.synthesis.drafts import Drafts
from motab_train.synthesis.writer import Assignment, Writer

log = logging.getLogger(__name__)


def write_trajectories(
    engines: Engines,
    setup: Setup,
    grader: Grader,
    path: Path,
    assignments: Sequence[Assignment],
    method: Method,
    round: int,
    purpose: str = "synthesis",
    pilot: Pilot | None = None,
) -> None:
    """Makes `path`, with a trajectory for each assignment."""
    recipe, world = setup.recipe, engines.world
    drafts = Drafts(path, setup.models_digest())
    if world.on_main(path.exists):
        world.on_main(lambda: remove_rank_files(path))  # a kill may have left these
        world.on_main(drafts.discard)
        return
    turns, own, judge = engines.turns(setup, round)
    student = Model.of("student", own, setup.chat("student"), recipe)
    student = replace(student, writes_ahead=bool(judge) and setup.plan.job.swaps)
    teacher = Model.of("teacher", judge, setup.chat("teacher"), recipe) if judge else None
    bridge = setup._bridge() if judge else None
    writer = Writer(
        recipe,
        method,
        round,
        student,
        teacher,
        bridge,
        grader,
        purpose,
        setup.entry,
    )
    if teacher and purpose == "synthesis" and method.target_k(recipe):
        teacher = replace(teacher, target_k=method.target_k(recipe))
        writer = replace(writer, teacher=teacher, keep_targets=partial(write_targets, path))
    description = f"Round {round} {purpose}" + (f" ({setup.entry})" if setup.entry else "")
    if drafts:
        log.info("%s: going on from the drafts of %d.", description, len(drafts))
    elif drafts.of_other_models:
        log.info("%s: the models have changed, so the drafts are not used.", description)

    async def job(index: int) -> Result:
        with drafts.of(assignments[index].id) as replies:
            return await writer(assignments[index], replies)

    ids = [assignment.id for assignment in assignments]
    try:
        with stopping.keeping(drafts.save):
            engines.run(turns, path, ids, job, recipe.synthesis.max_in_flight, description, pilot)
    finally:
        drafts.save()
    world.on_main(drafts.discard)
