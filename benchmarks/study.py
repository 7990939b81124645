"""Six toy runs as one study, against the same six as commands.

usage: python -m benchmarks.study [key=value ...]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from motab_train import toy
from motab_train.config.study import load_study

PROGRAM = [sys.executable, "-m", "motab_train"]


def seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([*PROGRAM, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def main(overrides: list[str]) -> None:
    for name in ("toy:student", "toy:teacher"):
        toy.resolve(name)
    with tempfile.TemporaryDirectory() as scratch:
        overrides = [*overrides, f"output_dir={scratch}/study"]
        together, apart, study = (
            seconds("compare", "toy", *overrides),
            0.0,
            load_study("toy", overrides),
        )
        runs = [study.run_folder(arm, seed) for arm in study.arms for seed in study.seeds]
        for number, run in enumerate(runs):
            alone = Path(scratch, str(number))
            apart += seconds(f"--recipe={run / 'recipe.yaml'}", f"output_dir={alone}")
            weights = [(f / "final/model.safetensors").read_bytes() for f in (run, alone)]
            print(f"{run.relative_to(study.folder)}: the same weights: {weights[0] == weights[1]}")
    print(f"A study takes {together / apart:.2f}x the time: {together:.0f} s against {apart:.0f}.")


if __name__ == "__main__":
    main(sys.argv[1:])
