"""Bringing the trainer and the engines to where a run left off."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.recipe import with_values
from motab_train.engines.backend import Backend, Sampling
from motab_train.engines.reference import PROBE_TEXT
from motab_train.errors import RunError
from motab_train.grading.grader import Grader
from motab_train.planning.memory import SAMPLED_SEQUENCES
from motab_train.reporting.metrics import Metrics
from motab_train.run.averaging import prepare_teacher
from motab_train.run.engines import Engines
from motab_train.run.evaluation import assess
from motab_train.run.setup import Setup
from motab_train.store.run_dir import Position
from motab_train.training.checkpoints import load_checkpoint
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


def rehearse(engines: Engines, setup: Setup, round: int | None) -> None:
    """Call with the optimiser's state where the run will keep it."""
    try:
        _rehearse(engines, setup, round)
    except (RuntimeError, RunError) as error:
        if "out of memory" not in str(error).lower():
            raise
        raise RunError(
            "Synthesis would run out of memory. Set student.kv_cache_gib and "
            f"teacher.kv_cache_gib below the sizes that `plan` prints. ({error})"
        ) from error


def _rehearse(engines: Engines, setup: Setup, round: int | None) -> None:
    """vLLM is told the size of its cache, and then measures nothing.

    So each engine wakes as it will in synthesis, scores a whole chunk and samples a full batch.
    """
    turns, student, teacher = engines.turns(setup, round)
    recipe, cuda = setup.recipe, engines.world.cuda
    # A CPU has no limit to find, and would take minutes.
    tokens, batch = (recipe.synthesis.prefill_chunk, SAMPLED_SEQUENCES) if cuda else (4, 2)

    async def in_turn(request: Awaitable[object]) -> None:
        with turns.trajectory():
            await request

    async def strain(backend: Backend, probe: Sequence[int]) -> None:
        ids = list(itertools.islice(itertools.cycle(probe), min(tokens, backend.context)))
        await in_turn(backend.score(ids, [1, len(ids)], recipe.motab.top_k))
        samplings = (Sampling(2, temperature=1, top_p=0.9, seed=seed) for seed in range(batch))
        await asyncio.gather(*(in_turn(backend.generate(ids[:1], s)) for s in samplings))

    async def both() -> None:
        try:
            await strain(student, engines.probe)
            if teacher and not recipe.teacher.url:
                await strain(teacher, setup.chat("teacher").encode(PROBE_TEXT))
        finally:
            await turns.close()

    engines.world.each(lambda: engines.loop.run(both()))


def resumed_trainer(
    engines: Engines, setup: Setup, round: int, at: Position
) -> tuple[Trainer, Position]:
    """Loads everything and tries each joint once, before hours are spent on synthesis."""
    run, world = setup.run, engines.world
    first = setup.first_teacher(round)
    trainer = new_trainer(engines, setup, _base(setup))
    try:
        world.each(lambda: trainer.check_kernels(setup._probe()))
        prepare_teacher(setup, world, round, untrained=trainer)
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
        with closing(new_trainer(engines, setup, student)) as trainer:
            trainer.park()
            engines.start(setup, None)
            engines.sync(trainer)
        assess(engines, setup, grader, metrics, round)


def restore_last_student(engines: Engines, setup: Setup) -> None:
    if engines.world.on_main(lambda: setup.run.kept_student(setup.recipe.rounds)):
        return
    log.info("The last student has been deleted, so it is made again from the checkpoint.")
    with closing(new_trainer(engines, setup, _base(setup))) as trainer:
        _restore(trainer, setup, setup.run.position())
        export_student(trainer, setup.chat("student"), setup.run.student(setup.recipe.rounds))


def _base(setup: Setup) -> Path:
    return setup.run.student(setup.restart) if setup.restart else Path(setup.recipe.student.model)


def new_trainer(engines: Engines, setup: Setup, model: Path) -> Trainer:
    engines.sleep()
    recipe = with_values(setup.recipe, {"student.model": str(model)})
    return Trainer(recipe, setup.plan.dtype, engines.world, setup.plan.job.offload)


def _restore(trainer: Trainer, setup: Setup, at: Position) -> None:
    """Adam counts its steps from where it began afresh."""
    before = setup.run.steps_done(setup.restart) if setup.restart else 0
    own = replace(at, total_steps=at.total_steps - before)
    load_checkpoint(trainer, setup.run.checkpoint(at.total_steps), own)
