"""`metrics.jsonl` and W&B get the same rows, each once, however often the run resumes."""

import json
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.base.files import drop_torn_line, write_text

if TYPE_CHECKING:
    from motab_train.reporting.tracking import Tracker

Row = dict[str, float]


def read_rows(path: Path) -> list[Row]:
    if not path.exists():
        return []
    drop_torn_line(path)
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def rewind(path: Path, total_steps: int) -> None:
    """Drops the steps that will be taken again, and the rows of a lone `eval`."""
    rows = read_rows(path)
    kept = [row for row in rows if "round" in row and row.get("train/step", 0) <= total_steps]
    if len(kept) < len(rows):
        write_text(path, "".join(json.dumps(row) + "\n" for row in kept))


def _moment(row: Row) -> tuple[float | None, ...]:
    return row.get("round"), row.get("batch"), row.get("train/step")


class Metrics:
    """Ranks other than 0 have no path, and drop what they are given."""

    def __init__(self, path: Path | None = None, tracker: "Tracker | None" = None) -> None:
        self.path, self.tracker = path, tracker
        self.rows = read_rows(path) if path else []
        self._seen: dict[object, list[Row]] = defaultdict(list)
        for row in self.rows:
            self._seen[_moment(row)].append(row)

    def log(self, round: int, values: Row) -> bool:
        """Returns whether the row is new."""
        row = {"round": round, **values}
        # A later release may have added names to the row.
        if self.path is None or any(old.keys() <= row.keys() for old in self._seen[_moment(row)]):
            return False
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")
        self.rows.append(row)
        self._seen[_moment(row)].append(row)
        if self.tracker:
            self.tracker.log(row)
        return True
