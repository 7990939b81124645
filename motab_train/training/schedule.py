"""One warm-up and one cosine decay over the whole run."""

import math

from motab_train.config.settings import TrainSettings


def learning_rate(done: float, settings: TrainSettings) -> float:
    """The rate when the fraction `done` of the run is behind us."""
    if done < settings.warmup_ratio:
        return settings.learning_rate * done / settings.warmup_ratio
    decayed = (done - settings.warmup_ratio) / (1 - settings.warmup_ratio)
    span = settings.learning_rate - settings.min_learning_rate
    return settings.min_learning_rate + span * (1 + math.cos(math.pi * decayed)) / 2
