"""`metrics.jsonl`: one flat row of numbers a line."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from motab_train.errors import UserError
from motab_train.utils.files import write_text

Row = dict[str, float]


def read_rows(path: Path) -> list[Row]:
    """Leaves out a last line that is half written, since the run may be under way."""
    if not path.exists():
        return []
    rows = []
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n"):
                break
            try:
                row = json.loads(line)
            except ValueError:
                row = None
            if not isinstance(row, dict):
                raise UserError(f"{path}, line {number}, is not a JSON object. Remove that line.")
            for name, value in row.items():
                if not _is_sound(name, value):
                    raise UserError(
                        f"{path}, line {number}, has {value!r:.40} for {name}. Remove that line."
                    )
            rows.append(row)
    return rows


def _is_sound(name: str, value: object) -> bool:
    """A counter is a whole number, and a metric, whose name has a slash, is any number."""
    if name in ("round", "batch", "train/step"):
        return type(value) is int and value >= 0
    return "/" not in name or isinstance(value, int | float)


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    write_text(path, "".join(json.dumps(row) + "\n" for row in rows))


def drop_rows(path: Path, stale: Callable[[Row], bool]) -> None:
    rows = read_rows(path)
    kept = [row for row in rows if not stale(row)]
    if len(kept) < len(rows):
        write_rows(path, kept)


def rewind(path: Path, total_steps: int) -> None:
    """Drops the steps that will be taken again, and the rows of a lone `eval`."""
    drop_rows(path, lambda row: "round" not in row or row.get("train/step", 0) > total_steps)
