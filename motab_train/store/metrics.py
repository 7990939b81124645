"""`metrics.jsonl`: one flat row of numbers a line."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from motab_train.utils.files import write_text

Row = dict[str, float]


def read_rows(path: Path) -> list[Row]:
    if not path.exists():
        return []
    whole = path.read_text("utf-8").split("\n")[:-1]  # the last line may be torn, or under way
    return [json.loads(line) for line in whole]


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    write_text(path, "".join(json.dumps(row) + "\n" for row in rows))


def drop_rows(path: Path, stale: Callable[[Row], bool]) -> None:
    rows = read_rows(path)
    if len(kept := [row for row in rows if not stale(row)]) < len(rows):
        write_rows(path, kept)


def rewind(path: Path, total_steps: int) -> None:
    """Drops the steps that will be taken again, and the rows of a lone `eval`."""
    drop_rows(path, lambda row: "round" not in row or row.get("train/step", 0) > total_steps)
