"""The methods on the maze, with the same questions and the same number of trained tokens.

Each setting tries learning rates on a tuning seed and on validation questions, widening the grid
until its best is not at an edge. That rate then runs on fresh seeds, and is scored on the test
questions. Finished runs are kept in FOLDER, so running the command again resumes.

usage: python -m benchmarks.compare [FOLDER [SETTING ...]]
"""

import json
import os
import re
import statistics
import sys
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.bench import Bench, started_bench
from motab_train import toy
from motab_train.base.files import remove, write_text
from motab_train.config.recipe import load_recipe, with_values
from motab_train.config.settings import Recipe
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import read_trajectories

QUESTIONS, TRAINED_TOKENS = 256, 14_000  # about two epochs of the teacher's walks
GRID, FIRST_RATES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1), (1e-3, 3e-3, 1e-2)
TUNING_SEED, SEEDS, VALIDATION_QUESTIONS = 100, (0, 1, 2), 200
SETTINGS = {
    "motab": {},
    "motab online, 2 rounds": {"rounds": 2, "synthesis.questions_per_round": QUESTIONS // 2},
    "motab, alpha=0": {"motab.alpha": 0},
    "motab, no backtrack": {"motab.backtrack": False},
    "motab, no stitch": {"motab.stitch": False},
    "sft": {"method": "sft"},
    "rft": {"method": "rft"},
    "opd": {"method": "opd", "opd.rollout_questions": QUESTIONS // 4},
    "imitkd": {"method": "imitkd"},
    "skd": {"method": "skd"},
    "dasd": {"method": "dasd", "rounds": 3},
}
Result = dict


def recipe_for(setting: str, rate: float, seed: int, folder: Path) -> Recipe:
    values = {"rounds": 1, **SETTINGS[setting], "seed": seed, "output_dir": str(folder)}
    values |= {"data.limit": QUESTIONS, "eval.benchmarks": [], "wandb.mode": "disabled"}
    values |= {"teacher.model": toy.resolve("toy:maze_teacher")}  # it stays loaded under rft
    values |= {"train.learning_rate": rate, "train.min_learning_rate": rate / 30}
    values |= {"train.tokens_per_round": TRAINED_TOKENS // values["rounds"]}
    return with_values(load_recipe("toy_maze"), values)


def examine(bench: Bench, model: str, split: str, folder: Path) -> Result:
    values = {"eval.benchmarks": [f"toy:maze_{split}"], "output_dir": str(folder / split)}
    values |= {"eval.limit": VALIDATION_QUESTIONS if split == "validation" else None}
    answers = bench.answers(model, with_values(load_recipe("toy_maze"), values), folder)
    return {
        "accuracy": statistics.fmean(answer["correct"] for answer in answers),
        "unended": statistics.fmean(not answer["finished"] for answer in answers),
    }


def result(bench: Bench, folder: Path, setting: str, rate: float, seed: int) -> Result:
    name = re.sub(r"\W+", "_", f"{setting} {QUESTIONS} {TRAINED_TOKENS} {rate:g} {seed}")
    path, run = folder / f"{name}.json", RunDir(folder / "scratch")
    if not path.exists():
        remove(run.path)
        recipe = recipe_for(setting, rate, seed, run.path)
        # No rate changes a first round, unless the method trains in the middle of it.
        shared = folder / "first_rounds" / re.sub(r"\W+", "_", f"{setting} {QUESTIONS} {seed}")
        if shared.exists() and recipe.method != "opd":
            bench.begin(recipe)
            write_text(run.trajectories(1), shared.read_text())
        cost = bench.train(recipe)
        write_text(shared, run.trajectories(1).read_text())
        split = "validation" if seed == TUNING_SEED else "test"
        scores = examine(bench, str(run.student(recipe.rounds)), split, run.path / "eval")
        first = read_trajectories(run.trajectories(1))
        samples = [zlib.crc32(repr((t.token_ids, t.loss_spans)).encode()) for t in first]
        write_text(path, json.dumps({"rate": rate, **cost, **scores, "samples": samples}))
    return json.loads(path.read_text())


def tune(score: Callable[[float], float]) -> float:
    rates = list(FIRST_RATES)
    while True:
        place = GRID.index(best := max(rates, key=score))
        if not (untried := [r for r in GRID[max(0, place - 1) : place + 2] if r not in rates]):
            return best
        rates += untried


def table(results: dict[str, list[Result]]) -> str:
    lines = [
        "| setting | rate | accuracy % | never end % | samples changed % | teacher wrote "
        "| teacher scored | trained |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for setting, runs in results.items():
        cells = [setting, f"{runs[0]['rate']:g}" if "rate" in runs[0] else ""]
        for key in ("accuracy", "unended"):
            values = [100 * run[key] for run in runs]
            spread = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
            cells.append(f"{statistics.fmean(values):.1f}{spread}")
        pairs = zip(
            runs, results.get("motab", []) if setting.startswith("motab,") else [], strict=False
        )
        changed = [
            a != b for x, y in pairs for a, b in zip(x["samples"], y["samples"], strict=True)
        ]
        cells.append(f"{100 * statistics.fmean(changed):.0f}" if changed else "")
        for key in ("teacher_written", "teacher_scored", "trained"):
            cells.append(f"{statistics.fmean(run.get(key, 0) for run in runs):,.0f}")
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main(folder: Path, settings: list[str]) -> None:
    first = recipe_for("motab", FIRST_RATES[0], 0, folder / "engines")
    with started_bench(first, folder) as bench:
        results = {"untrained": [examine(bench, bench.untrained, "test", folder / "untrained")]}
        for setting in settings:
            run = partial(result, bench, folder, setting)
            best = tune(lambda rate, run=run: run(rate, TUNING_SEED)["accuracy"])
            results[setting] = [run(best, seed) for seed in SEEDS]
    print(table(results), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/compare"), sys.argv[2:] or list(SETTINGS))
    os._exit(0)
