"""How the report grows with the number of long trajectories: `python -m benchmarks.report`."""

import multiprocessing
import random
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import msgspec

from motab_train.reporting.report import write_report
from motab_train.store.trajectory import StepRecord, Trajectory

SIZES = (1_200, 12_000)
ROUNDS = 3
DISTINCT = 100  # trajectories are repeated, so that making the run costs less than measuring it
TOKENS = 8_000
STEP_TOKENS = 40
STEP_TEXT = "So the sum over $k < n$ of \\frac{1}{k(k+1)} telescopes, which leaves 1 - 1/n. " * 2


def long_trajectory(number: int) -> Trajectory:
    draw = random.Random(number)
    full = TOKENS // STEP_TOKENS
    breach = draw.randint(1, full - 1) if number % 2 else None
    steps = [
        StepRecord(
            start=index * STEP_TOKENS,
            end=(index + 1) * STEP_TOKENS,
            text=STEP_TEXT,
            value=0.05 if index + 1 == breach else draw.uniform(0.3, 1),
            entropy=draw.random(),
            boundary=draw.uniform(0.1, 0.3),
        )
        for index in range(breach or full)
    ]
    return Trajectory(
        id=str(number),
        question_id=str(number),
        round=1,
        method="motab",
        question=f"Question {number}. {STEP_TEXT}",
        token_ids=draw.choices(range(150_000), k=TOKENS),
        prompt_length=0,
        loss_spans=[(0, TOKENS)],
        text=STEP_TEXT * full,
        teacher_prompt=STEP_TEXT,
        steps=steps,
        breach=breach,
        backtrack=draw.randint(1, breach) if breach else None,
        correction=STEP_TEXT * (full - breach) if breach else None,
        finished=True,
    )


def write_run(run: Path, size: int) -> None:
    lines = [msgspec.json.encode(long_trajectory(index)) + b"\n" for index in range(DISTINCT)]
    (run / "recipe.yaml").write_text("method: motab\n")
    for round in range(1, ROUNDS + 1):
        (run / f"round_{round:02d}").mkdir()
        with (run / f"round_{round:02d}" / "trajectories.jsonl").open("wb") as file:
            file.writelines(lines[index % DISTINCT] for index in range(size // ROUNDS))


def measure(run: Path) -> tuple[float, float, float]:
    """CPU seconds, the process's peak resident MiB (on Linux), and the page's MiB."""
    start = time.process_time()
    page = write_report([run])
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / 2**10, page.stat().st_size / 2**20


def main() -> None:
    print("| trajectories | input, MiB | CPU s | peak memory, MiB | page, MiB |")
    print("|---" * 5 + "|")
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder)
            write_run(run, size)
            read = sum(file.stat().st_size for file in run.glob("*/*.jsonl")) / 2**20
            # A process's peak never falls, so each size gets a new one.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, page = pool.submit(measure, run).result()
            print(f"| {size:,} | {read:,.0f} | {seconds:.1f} | {peak:.0f} | {page:.1f} |")


if __name__ == "__main__":
    main()
