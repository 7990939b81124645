"""Training on one file of samples, from wherever the last attempt got to."""

import logging
from pathlib import Path

from msgspec.structs import replace

from motab_train.base.console import progress
from motab_train.config.settings import Recipe
from motab_train.errors import _NothingToTrain
from motab_train.reporting.metrics import Metrics
from motab_train.reporting.summary import reasons
from motab_train.store.run_dir import Position, RunDir
from motab_train.training._health import HealthCheck
from motab_train.training._round_samples import add_mixed, add_replayed, take_mixed
from motab_train.training.checkpoints import save_checkpoint
from motab_train.training.packing import Pack, best_fit, steps_for_epochs, steps_for_tokens
from motab_train.training.samples import SampleFile
from motab_train.training.schedule import learning_rate
from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


def plan_steps(samples: SampleFile, recipe: Recipe, at: Position, batches: int) -> list[list[Pack]]:
    settings, seed = recipe.train, f"{recipe.seed}/{at.round}/{at.batch}"
    packs, size = best_fit(samples.lengths, recipe.max_length), settings.global_batch_size
    if settings.tokens_per_round is None:
        return steps_for_epochs(packs, settings.epochs, size, seed)
    return steps_for_tokens(packs, samples.trained, settings.tokens_per_round / batches, size, seed)


def train_on(
    trainer: Trainer, path: Path, at: Position, batches: int, run: RunDir, metrics: Metrics
) -> Position:
    """Returns the position of the round's next batch, with a checkpoint saved there."""
    recipe, world = trainer.recipe, trainer.world
    samples = world.each(lambda: SampleFile(path, recipe.max_length))
    own, is_last = len(samples.lengths), at.batch + 1 == batches
    if not own:
        world.on_main(lambda: _nothing_to_train(samples, at, batches, run))
    if recipe.train.mix.path:
        lines, mixed = world.on_main(lambda: take_mixed(own, recipe, run, at))
        world.each(lambda: add_mixed(samples, run, lines))
    after = at
    if own:
        world.each(lambda: add_replayed(samples, recipe, run, at, batches))
        after = _take_steps(trainer, samples, at, batches, run, metrics)
    if recipe.train.mix.path and is_last:
        metrics.log(at.round, {"train/mixed_samples": mixed})
    after = replace(after, batch=at.batch + 1, step=0)
    if own:
        save_checkpoint(trainer, run, after)
    return after


def _nothing_to_train(samples: SampleFile, at: Position, batches: int, run: RunDir) -> None:
    """A batch with no samples is passed over, but not a whole round."""
    why = f"every sample was filtered out: {reasons(samples.filtered)}. See {samples.path}."
    first_step = run.steps_done(at.round - 1) if at.round > 1 and batches > 1 else 0
    if batches == 1 or (at.batch + 1 == batches and at.total_steps == first_step):
        raise _NothingToTrain(f"Round {at.round} has nothing to train on, because {why}")
    log.warning("Batch %d of round %d is not trained on, because %s", at.batch + 1, at.round, why)


def _take_steps(
    trainer: Trainer, samples: SampleFile, at: Position, batches: int, run: RunDir, metrics: Metrics
) -> Position:
    """No checkpoint is saved, and nothing is returned, once the weights are ruined."""
    recipe, health = trainer.recipe, HealthCheck(trainer, samples)
    steps = plan_steps(samples, recipe, at, batches)
    saved = at
    with progress(f"Round {at.round} training", len(steps), at.step, "step") as bar:
        for packs in steps[at.step :]:
            # The middle of the step: the first rate is above 0, and the last above the floor.
            done = (
                at.round - 1 + (at.batch + (at.step + 0.5) / len(steps)) / batches
            ) / recipe.rounds
            row = trainer.step(samples, packs, learning_rate(done, recipe.train))
            if row is None:
                if at != saved:
                    health.check(at.total_steps)
                    save_checkpoint(trainer, run, at)
                trainer.world.stop_if_requested()
            assert row is not None
            at = replace(at, step=at.step + 1, total_steps=at.total_steps + 1)
            metrics.log(at.round, {"train/step": at.total_steps, **row})
            bar.set_postfix_str(f"loss {row['train/loss']:.3f}", refresh=False)
            bar.update()
            if at.total_steps % recipe.train.save_steps == 0 and at.step < len(steps):
                health.check(at.total_steps)
                save_checkpoint(trainer, run, saved := at)
    health.check(at.total_steps)
    return at
