"""The whole run. Every phase skips what an earlier attempt finished, which is how it resumes."""

import logging

from motab_train.base import stopping
from motab_train.reporting import summary
from motab_train.reporting.metrics import Metrics
from motab_train.run.averaging import prepare_teacher
from motab_train.run.evaluation import average, evaluate
from motab_train.run.final import publish_final, report
from motab_train.run.fleet import Fleet
from motab_train.run.rehearsal import rehearse_synthesis
from motab_train.run.synthesis import RoundSynthesis
from motab_train.store.run_dir import Position
from motab_train.training.checkpoints import load_checkpoint
from motab_train.training.epochs import train_on
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


def train(fleet: Fleet, metrics: Metrics) -> None:
    setup, world = fleet.setup, fleet.world
    recipe, run = setup.recipe, setup.run
    done, at = world.on_main(lambda: (run.rounds_done(), run.position()))
    if done < recipe.rounds:
        trainer = start(fleet, done + 1, at)
        with stopping.saving_on_signals():
            if at.total_steps == 0:
                assess(fleet, metrics, 0)
            for round in range(done + 1, recipe.rounds + 1):
                at = at if at.round == round else Position(round=round, total_steps=at.total_steps)
                at = train_round(fleet, trainer, metrics, at)
    world.on_main(lambda: publish_final(setup, metrics.rows))
    summary.say_best(metrics.rows, run, recipe.rounds)
    log.info(
        "Done. The student is in %s, and the report in %s.",
        run.path / "final",
        run.path / "report.html",
    )


def train_round(fleet: Fleet, trainer: Trainer, metrics: Metrics, at: Position) -> Position:
    run, world, round = fleet.setup.run, fleet.world, at.round
    prepare_teacher(fleet, round)
    synthesis = RoundSynthesis(fleet, metrics, round)
    while at.batch < len(synthesis.batches):
        samples = synthesis.write(at.batch)
        fleet.sleep()
        at = train_on(trainer, samples, at, len(synthesis.batches), run, metrics)
        metrics.log(round, {"batch": at.batch, **fleet.sync(trainer)})
    synthesis.finish()
    summary.say_training(round, metrics.rows)
    export_student(trainer, fleet.chat, run.student(round))
    assess(fleet, metrics, round)
    summary.say_setbacks(round, metrics.rows)
    world.on_main(lambda: report(run))
    world.on_main(lambda: run.mark_done(at))
    return at


def start(fleet: Fleet, round: int, at: Position) -> Trainer:
    """Loads everything and tries each joint once, before hours are spent on synthesis."""
    setup = fleet.setup
    trainer = Trainer(setup.recipe, setup.plan.dtype, fleet.world, setup.plan.job.offload)
    fleet.world.each(lambda: trainer.check_kernels(fleet.probe))
    prepare_teacher(fleet, round, untrained=trainer)
    trainer.zero.release()
    trainer.park()
    fleet.start(round)
    fleet.sleep()
    trainer.rehearse(fleet.probe)
    fleet.sync(trainer)
    rehearse_synthesis(fleet, round)
    if at.total_steps:
        log.info("Resuming in round %d, after optimiser step %d.", round, at.total_steps)
        fleet.sleep()
        load_checkpoint(trainer, setup.run.checkpoint(at.total_steps), at)
        fleet.sync(trainer)
    return trainer


def assess(fleet: Fleet, metrics: Metrics, round: int) -> None:
    folder = fleet.setup.run.round(round) / "eval"
    when = f"After round {round}" if round else "Before training"
    scores: dict[str, float] = {}
    for benchmark in fleet.setup.benchmarks:
        metrics.log(round, row := evaluate(fleet, benchmark, folder, when))
        scores |= row
    if row := average(scores, when):
        metrics.log(round, row)


def synthesize(fleet: Fleet, metrics: Metrics) -> None:
    """As much of round 1 as needs no training."""
    synthesis = RoundSynthesis(fleet, metrics, 1)
    if fleet.world.on_main(fleet.setup.run.has_trained):
        log.info("This run is past its first synthesis: see %s.", synthesis.whole.parent)
        return
    fleet.start()
    with stopping.saving_on_signals():
        log.info("The trajectories are in %s.", synthesis.write(0))
