"""Training on one file of samples, from wherever the last attempt got to."""

import logging
import math
from pathlib import Path

from msgspec.structs import replace

from motab_train.config.settings import Recipe, TrainSettings
from motab_train.errors import Diverged, NothingToTrain
from motab_train.methods import find_method
from motab_train.reporting.metrics import Metrics
from motab_train.reporting.summary import reasons
from motab_train.store.run_dir import Position, RunDir
from motab_train.training.checkpoints import save_checkpoint
from motab_train.training.packing import (
    Pack,
    best_fit,
    fitted_steps,
    one_step,
    steps_for_epochs,
    steps_for_tokens,
)
from motab_train.training.samples import Batch, SampleFile, add_mixed, add_replayed, take_mixed
from motab_train.training.trainer import Trainer
from motab_train.utils.console import progress

log = logging.getLogger(__name__)

# The health check reads at most this many samples, and stops adding them at this many tokens.
_HEALTH_SAMPLES = 8
_HEALTH_TOKENS = 128
# A student whose loss, or largest weight, has grown by this factor counts as ruined.
_LOSS_FACTOR = 2
_WEIGHT_FACTOR = 100


def train_on(
    trainer: Trainer,
    path: Path,
    at: Position,
    batches: int,
    run: RunDir,
    metrics: Metrics,
    first_round: int = 1,
) -> Position:
    """Trains on the samples in `path`, which are batch `at.batch` of the round's `batches`.

    The schedule spans the stage, from `first_round` to the last of the trainer's recipe.
    Returns the position of the round's next batch, with a checkpoint saved there.
    """
    recipe, world = trainer.recipe, trainer.world
    samples = world.each(lambda: SampleFile(path, recipe.max_length))
    new_samples = len(samples.lengths)
    if not new_samples:
        world.on_main(lambda: _report_empty_batch(samples, at, batches, run))
    if recipe.train.mix.path:
        lines, mixed_in_round = world.on_main(lambda: take_mixed(new_samples, recipe, run, at))
        world.each(lambda: add_mixed(samples, run.mix(first_round), lines))

    after = at
    if new_samples:
        world.each(lambda: add_replayed(samples, recipe, run, at, batches))
        stage = range(first_round, recipe.rounds + 1)
        after = _take_steps(trainer, samples, at, batches, run, metrics, stage)

    is_last_batch = at.batch + 1 == batches
    if recipe.train.mix.path and is_last_batch:
        metrics.log(at.round, {"train/mixed_samples": mixed_in_round})
    after = replace(after, batch=at.batch + 1, step=0)
    if new_samples:
        save_checkpoint(trainer, run, after)
    return after


def _take_steps(
    trainer: Trainer,
    samples: SampleFile,
    at: Position,
    batches: int,
    run: RunDir,
    metrics: Metrics,
    stage: range,
) -> Position:
    """The health check comes before every checkpoint, so ruined weights are never saved."""
    recipe = trainer.recipe
    health = _HealthCheck(trainer, samples)
    steps = _plan_steps(samples, recipe, at, batches)
    record = trainer.world.on_main(run.info)
    before_fork = record.warm_up_after + 1 - stage.start if record else 0  # rounds of this stage
    fresh_at = max(0, before_fork) / len(stage)
    saved = at
    with progress(f"Round {at.round} training", len(steps), at.step, "step") as bar:
        for packs in steps[at.step :]:
            done = _fraction_done(at, len(steps), batches, stage)
            row = trainer.step(samples, packs, learning_rate(done, recipe.train, fresh_at))
            if row is None:  # the run was asked to stop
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
                save_checkpoint(trainer, run, at)
                saved = at
    health.check(at.total_steps)
    return at


def _plan_steps(
    samples: SampleFile, recipe: Recipe, at: Position, batches: int
) -> list[list[Pack]]:
    """The packs of each optimiser step. They depend on neither the ranks nor a resume."""
    settings = recipe.train
    if settings.global_batch_size:
        packs, size = best_fit(samples.lengths, recipe.max_length), settings.global_batch_size
    elif find_method(recipe.method).batch_questions(recipe):
        packs, size = one_step(samples.lengths, recipe.max_length)
    else:
        packs, size = fitted_steps(samples.lengths, recipe.max_length)
    seed = f"{recipe.seed}/{at.round}/{at.batch}"
    if settings.tokens_per_round is None:
        return steps_for_epochs(packs, settings.epochs, size, seed)
    budget = settings.tokens_per_round / batches
    return steps_for_tokens(packs, samples.trained, budget, size, seed)


def _fraction_done(at: Position, steps: int, batches: int, stage: range) -> float:
    """At the step's middle, so that the first rate is above 0 and the last above the floor."""
    of_batch = (at.step + 0.5) / steps
    of_round = (at.batch + of_batch) / batches
    return (at.round - stage.start + of_round) / len(stage)


def learning_rate(done: float, settings: TrainSettings, fresh_at: float = 0) -> float:
    """A linear warm-up and a cosine decay, at the fraction `done` of the stage.

    An optimiser that a fork began at the fraction `fresh_at` warms up to that curve, for as long.
    """
    if fresh_at and done - fresh_at < settings.warmup_ratio:
        return learning_rate(done, settings) * (done - fresh_at) / settings.warmup_ratio
    peak = settings.learning_rate
    assert peak is not None, "preflight chooses one"
    if done < settings.warmup_ratio:
        return peak * done / settings.warmup_ratio
    decayed = (done - settings.warmup_ratio) / (1 - settings.warmup_ratio)
    span = peak - settings.min_learning_rate
    return settings.min_learning_rate + span * (1 + math.cos(math.pi * decayed)) / 2


def _report_empty_batch(samples: SampleFile, at: Position, batches: int, run: RunDir) -> None:
    """A batch with no samples is skipped with a warning. A round with none stops the run."""
    why = f"every sample was filtered out: {reasons(samples.filtered)}. See {samples.path}."
    first_step = 0
    if at.round > 1 and batches > 1:
        first_step = run.steps_done(at.round - 1)
    ends_without_a_step = at.batch + 1 == batches and at.total_steps == first_step
    if batches == 1 or ends_without_a_step:
        raise NothingToTrain(f"Round {at.round} has nothing to train on, because {why}")
    log.warning("Batch %d of round %d is not trained on, because %s", at.batch + 1, at.round, why)


class _HealthCheck:
    """Compares the student with what it was when this was made, on a few short samples.

    A step's own loss will not do, since it was taken before the step changed the weights.
    """

    def __init__(self, trainer: Trainer, samples: SampleFile) -> None:
        chosen: list[int] = []
        tokens_left = min(_HEALTH_TOKENS, trainer.recipe.max_length)
        shortest_first = sorted(range(len(samples.lengths)), key=samples.lengths.__getitem__)
        for index in shortest_first:
            tokens_left -= samples.lengths[index]
            if chosen and (tokens_left < 0 or len(chosen) == _HEALTH_SAMPLES):
                break
            chosen.append(index)
        self._trainer = trainer
        self._batch = Batch.of_samples(samples.read(chosen), trainer.world.device)
        self._first_loss, self._first_weight = self._measure()

    def check(self, step: int) -> None:
        loss, weight = self._measure()
        loss_of_guessing = math.log(self._trainer.model.trunk.config.vocab_size)
        # Written with `not`, so that NaN fails too.
        if not loss <= _LOSS_FACTOR * max(loss_of_guessing, self._first_loss):
            symptom = f"its cross-entropy went from {self._first_loss:.3g} to {loss:.3g}"
        # Huge weights can overflow a norm, whose output of 0 is then only as bad as guessing.
        elif not weight <= _WEIGHT_FACTOR * max(1, self._first_weight):
            symptom = f"its largest weight went from {self._first_weight:.3g} to {weight:.3g}"
        else:
            return
        raise Diverged(
            f"By optimiser step {step} training had ruined the student: {symptom}. The run stops "
            "and its last checkpoint is untouched. A lower train.learning_rate may help."
        )

    def _measure(self) -> tuple[float, float]:
        """The mean loss and the largest weight. All ranks get the same, and so decide alike."""
        trainer = self._trainer
        weight = trainer.zero.largest_weight()
        summed = float(trainer.evaluate(self._batch, trainer.cross_entropy))
        loss = trainer.world.share(summed / len(self._batch.rows))
        return loss, weight
