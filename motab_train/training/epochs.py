"""Training on one file of samples, from wherever the last attempt got to."""

import logging
import math
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.settings import Recipe, TrainSettings
from motab_train.errors import Diverged, NothingToTrain
from motab_train.reporting.metrics import Metrics
from motab_train.reporting.summary import reasons
from motab_train.store.run_dir import Position, RunDir
from motab_train.training.checkpoints import save_checkpoint
from motab_train.training.packing import Pack, best_fit, steps_for_epochs, steps_for_tokens
from motab_train.training.samples import Batch, SampleFile, add_mixed, add_replayed, take_mixed
from motab_train.training.trainer import Trainer
from motab_train.utils.console import progress

log = logging.getLogger(__name__)


def learning_rate(done: float, settings: TrainSettings) -> float:
    """The rate when the fraction `done` of the run is behind us."""
    if done < settings.warmup_ratio:
        return settings.learning_rate * done / settings.warmup_ratio
    decayed = (done - settings.warmup_ratio) / (1 - settings.warmup_ratio)
    span = settings.learning_rate - settings.min_learning_rate
    return settings.min_learning_rate + span * (1 + math.cos(math.pi * decayed)) / 2


_SAMPLES = 8
_TOKENS = 512  # no further sample is added beyond this
_LOSS_FACTOR = 2
_WEIGHT_FACTOR = 100


class HealthCheck:
    """Compares the student with what it was when this was made.

    A step's own loss will not do, since it was taken before the step changed the weights.
    """

    def __init__(self, trainer: Trainer, samples: SampleFile) -> None:
        chosen: list[int] = []
        room = min(_TOKENS, trainer.recipe.max_length)
        for index in sorted(range(len(samples.lengths)), key=samples.lengths.__getitem__):
            room -= samples.lengths[index]
            if chosen and (room < 0 or len(chosen) == _SAMPLES):
                break
            chosen.append(index)
        self.trainer = trainer
        self.batch = Batch.of_samples(samples.read(chosen), trainer.world.device)
        self.loss, self.weight = self._measure()

    def check(self, step: int) -> None:
        loss, weight = self._measure()
        guessing = math.log(self.trainer.model.trunk.config.vocab_size)
        if not loss <= _LOSS_FACTOR * max(guessing, self.loss):
            sign = f"its cross-entropy went from {self.loss:.3g} to {loss:.3g}"
        # Huge weights can overflow a norm, whose output of 0 is then only as bad as guessing.
        elif not weight <= _WEIGHT_FACTOR * max(1, self.weight):
            sign = f"its largest weight went from {self.weight:.3g} to {weight:.3g}"
        else:
            return
        raise Diverged(
            f"By optimiser step {step} training had ruined the student: {sign}. The run stops and "
            "its last checkpoint is untouched. A lower train.learning_rate may help."
        )

    def _measure(self) -> tuple[float, float]:
        """Every rank gets the same numbers, so that all decide alike."""
        trainer = self.trainer
        weight = trainer.zero._largest_weight()
        summed = float(trainer._run(self.batch, trainer.cross_entropy))
        return trainer.world.share(summed / len(self.batch.rows)), weight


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
        raise NothingToTrain(f"Round {at.round} has nothing to train on, because {why}")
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
