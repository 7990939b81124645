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
from motab_train.planning.memory import SAMPLED_SEQUENCES
from motab_train.run.averaging import advance_teacher, save_first_teacher
from motab_train.run.ending import ending
from motab_train.run.evaluation import score_round
from motab_train.run.run import Run
from motab_train.store.run_dir import Position
from motab_train.training.checkpoints import load_adapter, load_checkpoint
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


def resumed_trainer(run: Run, round: int) -> tuple[Trainer, Position]:
    """Loads everything and tries each part once, before hours are spent on synthesis."""
    engines = run.engines
    at = run.world.on_main(run.folder.position)
    began = _optimiser_began(run)
    has_checkpoint = at.total_steps > 0 and at.round > began
    if began and not has_checkpoint:
        restore_student(run, began)
    trainer = new_trainer(run, _base_model(run))
    try:
        run.world.each(lambda: trainer.check_kernels(run.probe()))
        if round == 1:
            save_first_teacher(run, trainer)
        advance_teacher(run, round)
        trainer.zero.release()
        trainer.park()
        engines.start(run, round)
        engines.sleep()
        trainer.rehearse(engines.probe)
        engines.sync(trainer)
        _rehearse_synthesis(run, round)
        if has_checkpoint:
            engines.sleep()
            _restore(run, trainer, at)
            engines.sync(trainer)
        elif began:
            at = _begin_afresh(run, trainer)
    except BaseException:
        trainer.close()
        raise
    return trainer, at


def say_resuming(run: Run) -> None:
    round = run.world.on_main(run.folder.rounds_done) + 1
    steps = run.world.on_main(run.folder.position).total_steps
    if steps and round <= run.whole.rounds and not run.world.on_main(lambda: ending(run)):
        log.info("Resuming in round %d, after optimiser step %d.", round, steps)


def score_past_rounds(run: Run) -> None:
    """Gives each past round the scores that it lacks, as far as its student or responses remain."""
    for round, student in run.unscored:
        if student:
            with closing(new_trainer(run, student)) as trainer:
                trainer.park()
                run.engines.start(run, None)
                run.engines.sync(trainer)
        score_round(run, round, only_stored=student is None)


def restore_student(run: Run, round: int) -> None:
    """If it has been deleted. The newest checkpoint is then that round's; preflight checks it."""
    if run.world.on_main(lambda: run.folder.kept_student(round)):
        return
    log.info("Round %d's student has been deleted, so it is made again from the checkpoint.", round)
    run = run.at(round)
    with closing(new_trainer(run, _base_model(run))) as trainer:
        _restore(run, trainer, run.folder.position())
        save_student(run, trainer, round)


def save_student(run: Run, trainer: Trainer, round: int) -> None:
    """An adapter that was trained on a round's student would be wrong on student.model."""
    folder = run.folder.student(round)
    export_student(trainer, run.chat("student"), folder, with_adapter=not run.record.restart)


def new_trainer(run: Run, model: Path) -> Trainer:
    run.engines.sleep()
    recipe = with_values(run.recipe, {"student.model": str(model)})
    return Trainer(recipe, run.plan.dtype, run.world, run.plan.job.offload)


def _optimiser_began(run: Run) -> int:
    """The round after which Adam was new: at the start of the stage, or of a fork."""
    return max(run.first_round - 1, run.record.optimiser_began)


def _keeps_adapter(run: Run) -> bool:
    """Whether one adapter on student.model goes through all of the run's stages."""
    return bool(run.recipe.train.lora) and not run.record.restart


def _base_model(run: Run) -> Path:
    """What the trainer loads, before any checkpoint or adapter."""
    began = 0 if _keeps_adapter(run) else _optimiser_began(run)
    student = run.world.on_main(lambda: run.folder.kept_student(began)) if began else None
    # Without LoRA, a checkpoint has every weight, so the stage's first student may be gone.
    return student or Path(run.recipe.student.model)


def _begin_afresh(run: Run, trainer: Trainer) -> Position:
    """Of a later stage, or a fork, that has no checkpoint yet."""
    began = _optimiser_began(run)
    if began >= run.first_round:
        log.info("This fork's optimiser starts afresh, after round %d.", began)
    if _keeps_adapter(run):
        student = run.world.on_main(lambda: run.folder.kept_student(began))
        assert student is not None
        run.engines.sleep()
        load_adapter(trainer, student / "adapter")
        run.engines.sync(trainer)
    return Position(round=began + 1, total_steps=run.folder.steps_done(began))


def _restore(run: Run, trainer: Trainer, at: Position) -> None:
    """Adam counts its steps from where it began afresh."""
    began = _optimiser_began(run)
    before = run.folder.steps_done(began) if began else 0
    own = replace(at, total_steps=at.total_steps - before)
    load_checkpoint(trainer, run.folder.checkpoint(at.total_steps), own)


def _rehearse_synthesis(run: Run, round: int) -> None:
    """Meets synthesis's peak of memory now. The optimiser's state must be where it will stay."""
    try:
        for taught in run.by_teacher() or [run]:
            _load_fully(taught, round)
    except (RuntimeError, RunError) as error:
        if "out of memory" not in str(error).lower():
            raise
        raise RunError(
            "Synthesis would run out of memory. Set student.kv_cache_gib and "
            f"teacher.kv_cache_gib below the sizes that `plan` prints. ({error})"
        ) from error


def _load_fully(run: Run, round: int) -> None:
    """Each engine wakes as it will in synthesis, scores a whole chunk and samples a full batch.

    vLLM is told the size of its cache, and then measures nothing itself.
    """
    recipe, engines = run.recipe, run.engines
    turns, student, teacher = engines.turns(run, round)
    # A CPU has no limit to find, and would take minutes.
    tokens = recipe.synthesis.prefill_chunk if run.world.cuda else 4
    batch = SAMPLED_SEQUENCES if run.world.cuda else 2

    async def in_turn(request: Awaitable[object]) -> None:
        with turns.trajectory():
            await request

    async def load(backend: Backend, probe: Sequence[int]) -> None:
        ids = list(itertools.islice(itertools.cycle(probe), min(tokens, backend.context)))
        await in_turn(backend.score(ids, [1, len(ids)], recipe.motab.top_k))
        samplings = (Sampling(2, temperature=1, top_p=0.9, seed=seed) for seed in range(batch))
        await asyncio.gather(*(in_turn(backend.generate(ids[:1], own)) for own in samplings))

    async def load_both() -> None:
        try:
            await load(student, engines.probe)
            if teacher and not recipe.teacher.url:
                await load(teacher, run.chat("teacher").encode(PROBE_TEXT))
        finally:
            await turns.close()

    run.world.each(lambda: engines.loop.run(load_both()))
