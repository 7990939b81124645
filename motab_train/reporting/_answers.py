"""A run's graded answers to its benchmarks."""

from pathlib import Path

from motab_train.evaluation.named import known_name


def benchmark_name(entry: str) -> str:
    """What an entry of `eval.benchmarks` is called in the metrics. Its file may be gone by now."""
    path = entry.removeprefix("toy:").replace("example:", "example_").removesuffix(".gz")
    return known_name(entry.partition("=")[0]) or Path(path).stem
