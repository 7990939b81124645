"""What a round is assumed to write, and how far a student writes in one turn."""

import math
from collections.abc import Sequence
from statistics import NormalDist

# Lengths are log-normal, as reasoning models' are, and cut at max_length.
MEDIAN_LENGTH, LENGTH_SPREAD = 0.4, 0.7  # as a share of max_length; and in its logarithm
BACKTRACK_RATE = 0.5  # unless the recipe has a target. A breach is as likely anywhere.

_FIRST_TURN, _TURN_GROWTH = 1 / 4, 4


def length_at(quantile: float, max_length: int) -> int:
    share = MEDIAN_LENGTH * math.exp(LENGTH_SPREAD * NormalDist().inv_cdf(quantile))
    return max(1, int(max_length * min(1.0, share)))


def turn_end(written: int, room: int, _ends: Sequence[float] | None = None) -> int:
    """Where a student stops for the teacher, if each turn costs both engines their caches.

    Short turns compute the prefixes again and again; long ones write on past a breach.
    `_ends` are shares of the room, chosen for the breaches that a survey found.
    """
    if _ends is not None:
        return next((int(end * room) for end in _ends if int(end * room) > written), room)
    return min(room, max(1, int(room * _FIRST_TURN), int(written * _TURN_GROWTH)))
