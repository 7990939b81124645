"""Bringing the trainer and the engines to where a run left off."""

import logging
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.recipe import with_values
from motab_train.evaluation.grading import Grader
from motab_train.reporting.metrics import Metrics
from motab_train.run._engines import Engines
from motab_train.run._evaluation import assess
from motab_train.run._rehearsal import rehearse
from motab_train.run._setup import Setup
from motab_train.run.averaging import _prepare_teacher
from motab_train.store.run_dir import Position
from motab_train.training.checkpoints import load_checkpoint
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


def resumed_trainer(
    engines: Engines, setup: Setup, round: int, at: Position
) -> tuple[Trainer, Position]:
    """Loads everything and tries each joint once, before hours are spent on synthesis."""
    run, world = setup.run, engines.world
    first = setup._first_teacher(round)
    trainer = _trainer(engines, setup, _base(setup))
    try:
        world.each(lambda: trainer.check_kernels(setup._probe()))
        _prepare_teacher(setup, world, round, untrained=trainer)
        trainer.zero.release()
        trainer.park()
        engines.start(*first)
        engines.sleep()
        trainer.rehearse(engines.probe)
        engines.sync(trainer)
        rehearse(engines, *first)
        if at.total_steps:
            log.info("Resuming in round %d, after optimiser step %d.", round, at.total_steps)
            engines.sleep()
            _restore(trainer, setup, at)
            engines.sync(trainer)
        elif setup.restart:
            at = Position(round=round, total_steps=run.steps_done(setup.restart))
    except BaseException:
        trainer.close()
        raise
    return trainer, at


def score_again(engines: Engines, setup: Setup, grader: Grader, metrics: Metrics) -> None:
    """Gives each past round the scores that it lacks, as far as its student or responses remain."""
    for round, student in setup.unscored:
        if student is None:  # its responses remain
            assess(engines, setup, grader, metrics, round, only_stored=True)
            continue
        with closing(_trainer(engines, setup, student)) as trainer:
            trainer.park()
            engines.start(setup, None)
            engines.sync(trainer)
        assess(engines, setup, grader, metrics, round)


def restore_last_student(engines: Engines, setup: Setup) -> None:
    if engines.world.on_main(lambda: setup.run._kept_student(setup.recipe.rounds)):
        return
    log.info("The last student has been deleted, so it is made again from the checkpoint.")
    with closing(_trainer(engines, setup, _base(setup))) as trainer:
        _restore(trainer, setup, setup.run.position())
        export_student(trainer, setup.chat("student"), setup.run.student(setup.recipe.rounds))


def _base(setup: Setup) -> Path:
    return setup.run.student(setup.restart) if setup.restart else Path(setup.recipe.student.model)


def _trainer(engines: Engines, setup: Setup, model: Path) -> Trainer:
    engines.sleep()
    recipe = with_values(setup.recipe, {"student.model": str(model)})
    return Trainer(recipe, setup.plan.dtype, engines.world, setup.plan.job.offload)


def _restore(trainer: Trainer, setup: Setup, at: Position) -> None:
    """Adam counts its steps from where it began afresh."""
    before = setup.run.steps_done(setup.restart) if setup.restart else 0
    own = replace(at, total_steps=at.total_steps - before)
    load_checkpoint(trainer, setup.run.checkpoint(at.total_steps), own)
