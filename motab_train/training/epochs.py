"""Training on one file of samples, from wherever the last attempt got to."""

from pathlib import Path

from msgspec.structs import replace

from motab_train.base.console import progress
from motab_train.config.settings import Recipe
from motab_train.errors import RunError
from motab_train.reporting.metrics import Metrics
from motab_train.reporting.summary import reasons
from motab_train.store.run_dir import Position, RunDir
from motab_train.training.checkpoints import save_checkpoint
from motab_train.training.packing import Pack, best_fit, steps_for_epochs, steps_for_tokens
from motab_train.training.samples import SampleFile
from motab_train.training.schedule import learning_rate
from motab_train.training.trainer import Trainer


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
    if not samples.lengths:
        raise RunError(
            f"Round {at.round} has nothing to train on, because every sample was filtered out: "
            f"{reasons(samples.filtered)}. See {path}."
        )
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
                    save_checkpoint(trainer, run, at)
                world.stop_if_requested()
            assert row is not None
            at = replace(at, step=at.step + 1, total_steps=at.total_steps + 1)
            metrics.log(at.round, {"train/step": at.total_steps, **row})
            bar.set_postfix_str(f"loss {row['train/loss']:.3f}", refresh=False)
            bar.update()
            if at.total_steps % recipe.train.save_steps == 0 and at.step < len(steps):
                save_checkpoint(trainer, run, saved := at)
    at = replace(at, batch=at.batch + 1, step=0)
    save_checkpoint(trainer, run, at)
    return at
