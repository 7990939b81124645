"""Time and memory at ten times the questions, and for a round of 40 million tokens."""

import json
import random
import resource
import tempfile
import time
import tracemalloc
from pathlib import Path

import msgspec

from benchmarks.harness import in_fresh_process
from motab_train.store.trajectory import StepRecord, Trajectory, read_trajectories


def toy_round(questions: int, folder: str) -> list[float]:
    """Seconds of synthesis and of training, and the rank's peak memory in MiB."""
    from motab_train.commands.cli import main

    changes = [f"data.limit={questions}", "rounds=1", "train.epochs=1", "eval.benchmarks=[]"]
    assert main(["--recipe", "toy", *changes, "wandb.mode=disabled", f"output_dir={folder}"]) == 0
    rows = list(map(json.loads, Path(folder, "metrics.jsonl").read_text().splitlines()))
    return [
        sum(row.get("synthesis/seconds", 0) for row in rows),
        sum(row.get("train/seconds", 0) for row in rows),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    ]


def large_round(tokens: int, folder: Path) -> None:
    """Everything that the trainer does with a round's file, short of the forward passes."""
    from motab_train.config.settings import Recipe
    from motab_train.synthesis.statistics import summarize
    from motab_train.training.packing import best_fit
    from motab_train.training.samples import SampleFile

    ids = random.Random(0).choices(range(151_936), k=10_000)
    step = StepRecord(start=1, end=2, text="word " * 40, value=0.9, entropy=0.5, boundary=0.2)
    names = dict.fromkeys(("id", "question_id", "method", "question", "teacher_prompt"), "x")
    sample = Trajectory(
        **names,
        round=1,
        token_ids=ids,
        prompt_length=100,
        loss_spans=[(100, len(ids))],
        text=step.text * 200,
        steps=[step] * 200,
        finished=True,
    )
    path, line = folder / f"{tokens}.jsonl", msgspec.json.encode(sample) + b"\n"
    with path.open("wb") as file:
        file.writelines(line for _ in range(tokens // len(ids)))

    def work() -> None:
        summarize(read_trajectories(path), Recipe(), 1)
        samples = SampleFile(path, 32_768)
        for pack in best_fit(samples.lengths, 32_768):
            samples.read(pack)

    started = time.perf_counter()
    work()
    seconds = time.perf_counter() - started
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = path.stat().st_size
    print(
        f"{tokens:,} tokens ({size / 2**20:.0f} MiB): {seconds:.1f} s, peak {peak / 2**20:.1f} MiB"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (in_fresh_process(toy_round, n, f"{scratch}/{n}") for n in (400, 4000))
        for name, a, b in zip(("synthesis s", "training s", "peak MiB"), small, large, strict=True):
            print(f"400 -> 4,000 questions, {name}: {a:.1f} -> {b:.1f} ({b / a:.2f}x)")
        for count in (4 * 10**6, 40 * 10**6):
            large_round(count, Path(scratch))
