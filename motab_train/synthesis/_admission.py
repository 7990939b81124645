"""A limit on jobs by their length, for programs that pass one. Ours leave that to `Room`."""

from dataclasses import dataclass


@dataclass
class Admission:
    """How many jobs may be in flight before they evict each other's prefixes.

    Every job is first assumed to reach `longest`. Short jobs finish first, so the estimate moves
    towards the observed mean only as results outnumber the jobs that may still be running.
    """

    capacity: int
    longest: int
    most: int
    finished: int = 0
    tokens: int = 0

    def record(self, footprint: int) -> None:
        self.finished += 1
        self.tokens += footprint

    def admits(self, running: int) -> bool:
        jobs = running + 1
        expected = (self.tokens + jobs * self.longest) / (self.finished + jobs)
        return running == 0 or (jobs <= self.most and jobs * expected <= self.capacity)
