"""The wall time of a round's phases, as its `time/` metrics."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from motab_train.reporting.metrics import Metrics
from motab_train.store.run_dir import RunDir


class Times:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.add(phase, time.monotonic() - started)

    def add(self, phase: str, seconds: float) -> None:
        self._seconds[phase] += seconds

    def log(self, metrics: Metrics, run: RunDir, round: int) -> None:
        """What an earlier attempt or another run computed counts with the time that it took."""
        rows = [row for row in metrics.rows if row.get("round") == round]
        if any(name.startswith("time/") for row in rows for name in row):
            return

        def total(name: str) -> float:
            return sum(row.get(name, 0) for row in rows)

        seconds = self._seconds | {
            "calibration": _clocks(run.round(round) / "calibration"),
            "training": max(self._seconds["training"], total("train/seconds")),
            "sync": total("sync/seconds"),
            "evaluation": _clocks(run.round(round) / "eval"),
        }
        if row := {f"time/{phase}": spent for phase, spent in seconds.items() if spent}:
            metrics.log(round, row)


def _clocks(folder: Path) -> float:
    return sum(float(clock.read_text()) for clock in folder.glob(".*.seconds"))
