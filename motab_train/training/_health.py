"""Telling ruined weights from trained ones, before they replace the last good checkpoint."""

import math

from motab_train.errors import _Diverged
from motab_train.training.samples import Batch, SampleFile
from motab_train.training.trainer import Trainer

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
        self.batch = Batch._of(samples.read(chosen), [], trainer.world.device)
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
        raise _Diverged(
            f"By optimiser step {step} training had ruined the student: {sign}. The run stops and "
            "its last checkpoint is untouched. A lower train.learning_rate may help."
        )

    def _measure(self) -> tuple[float, float]:
        """Every rank gets the same numbers, so that all decide alike."""
        trainer = self.trainer
        weight = trainer.zero._largest_weight()
        summed = float(trainer._run(self.batch, trainer.cross_entropy))
        return trainer.world.share(summed / len(self.batch.rows)), weight
