"""`metrics.jsonl` and W&B get the same rows, each once, however often the run resumes."""

import json
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.store.metrics import Row, read_rows, write_rows
from motab_train.utils.files import drop_torn_line

if TYPE_CHECKING:
    from motab_train.reporting.tracking import Tracker


def _moment(row: Row) -> tuple[float | None, ...]:
    """Only rows of the same moment can repeat or contradict each other."""
    return row.get("round"), row.get("batch"), row.get("train/step")


class Metrics:
    """Ranks other than 0 have no path, and drop what they are given."""

    def __init__(self, path: Path | None = None, tracker: "Tracker | None" = None) -> None:
        self.path = path
        self.tracker = tracker
        if path and path.exists():
            drop_torn_line(path)
        self.rows = read_rows(path) if path else []
        self._seen: dict[object, list[Row]] = defaultdict(list)
        for row in self.rows:
            self._seen[_moment(row)].append(row)

    def log(self, round: int, values: Row) -> bool:
        """Returns whether the row is new. It takes the place of one that it contradicts."""
        if self.path is None:
            return False
        row = {"round": round, **values}
        seen = self._seen[_moment(row)]
        # A later release may have added names to the row.
        old = next((old for old in seen if old.keys() <= row.keys()), None)
        if old is not None:
            if old.items() <= row.items():
                return False
            self.rows.remove(old)
            seen.remove(old)
        seen.append(row)
        in_order = not self.rows or self.rows[-1].get("round", 0) <= round
        self.rows.append(row)
        if old is None and in_order:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        else:
            self.rows.sort(key=lambda row: row.get("round", 0))
            write_rows(self.path, self.rows)
        if self.tracker:
            self.tracker.log(row)
        return True
