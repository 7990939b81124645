"""How loading grows with the number of questions: `python -m benchmarks.questions`."""

import csv
import json
import tempfile
import time
import tracemalloc
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from motab_train.config.settings import DataSettings
from motab_train.questions import load_questions

SIZES = (10_000, 100_000)
FORMATS = ("jsonl", "json", "csv", "parquet")


def write(path: Path, size: int) -> None:
    rows = [
        {"id": f"q{n}", "question": f"Find \\frac{{{n}}}{{7}}, in full. " * 10, "answer": str(n)}
        for n in range(size)
    ]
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
    """CPU seconds, and peak MiB of Python objects. Tracing is slow, so each has its own pass."""
    load_questions(data.model_copy(update={"limit": 1}))
    start = time.process_time()
    load_questions(data)
    seconds = time.process_time() - start
    tracemalloc.start()
    load_questions(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def main() -> None:
    small, large = (f"{size:,}" for size in SIZES)
    print(f"| format | s, {small} | s, {large} | ratio | MiB, {small} | MiB, {large} | ratio |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in FORMATS:
            path = Path(folder, f"questions.{suffix}")
            results = []
            for size in SIZES:
                write(path, size)
                results.append(measure(DataSettings(path=str(path))))
            cells = (f"{a:.2f} | {b:.2f} | {b / a:.1f}" for a, b in zip(*results, strict=True))
            print(f"| {suffix} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
