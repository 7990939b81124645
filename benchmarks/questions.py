"""How loading grows with the number of questions: `python -m benchmarks.questions`."""

import csv
import json
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from motab_train.config.settings import DataSettings
from motab_train.data import load_questions

SIZES = (10_000, 100_000)
FORMATS = ("jsonl", "json", "csv", "parquet", "choices.jsonl")

T = TypeVar("T")


def write(path: Path, size: int) -> None:
    rows = [
        {"id": f"q{n}", "question": f"Find \\frac{{{n}}}{{7}}, in full. " * 10, "answer": str(n)}
        for n in range(size)
    ]
    if "choices" in path.name:
        choices = {"choices": ["1", "2", "3", "4"]}
        rows = [row | choices | {"answer": n % 4} for n, row in enumerate(rows)]
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".json":
            json.dump(rows, file)
        elif path.suffix == ".jsonl":
            file.writelines(json.dumps(row) + "\n" for row in rows)
        else:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


def measure(data: DataSettings) -> tuple[float, float]:
    """CPU seconds, and the MiB by which the process's peak memory grows."""
    if data.path.endswith(".parquet"):  # Its reader is imported on first use.
        load_questions(data.model_copy(update={"limit": 1}))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    load_questions(data)
    seconds = time.process_time() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10


def in_a_new_process(function: Callable[..., T], *arguments: object) -> T:
    """So that memory which one step has freed does not hide the next one's."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    small, large = (f"{size:,}" for size in SIZES)
    print(f"| format | s, {small} | s, {large} | ratio | MiB, {small} | MiB, {large} | ratio |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in FORMATS:
            path = Path(folder, f"questions.{suffix}")
            results = []
            for size in SIZES:
                in_a_new_process(write, path, size)
                results.append(in_a_new_process(measure, DataSettings(path=str(path))))
            cells = [
                f"{few:.2f} | {many:.2f} | {many / max(few, 0.01):.1f}"
                for few, many in zip(*results, strict=True)
            ]
            print(f"| {suffix} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
