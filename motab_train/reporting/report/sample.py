"""A random sample of a stream of trajectories that stays within a number of bytes."""

import heapq
import math
import random
from typing import Any

import msgspec

from motab_train.reporting.report.excerpt import excerpt
from motab_train.reporting.report.page import embeddable
from motab_train.store.trajectory import Trajectory


class Sample:
    """Gives each trajectory a random rank, and keeps the lowest ranks that fit, at least one."""

    def __init__(self, max_bytes: int, revision_text: str) -> None:
        self.seen = 0
        self._room, self._revision_text = max_bytes, revision_text
        self._random = random.Random(0)
        self._kept: list[tuple[float, int, bytes]] = []  # a heap with the highest rank on top
        # Nothing above a dropped rank gets in, or short trajectories would fill the gaps.
        self._cutoff = math.inf

    def add(self, trajectory: Trajectory | dict[str, Any]) -> None:
        """A dict is an excerpt already."""
        self.seen += 1
        rank = self._random.random()
        if rank >= self._cutoff:
            return
        if isinstance(trajectory, Trajectory):
            encoded = embeddable(excerpt(trajectory, self._revision_text))
        else:
            encoded = embeddable(trajectory)
        heapq.heappush(self._kept, (-rank, self.seen, encoded))
        self._room -= len(encoded)
        while self._room < 0 and len(self._kept) > 1:
            negated, _, dropped = heapq.heappop(self._kept)
            self._room += len(dropped)
            self._cutoff = -negated

    def excerpts(self) -> list[msgspec.Raw]:
        """In the order of the file."""
        return [msgspec.Raw(kept[2]) for kept in sorted(self._kept, key=lambda kept: kept[1])]
