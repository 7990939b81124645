"""Online MOTAB, offline MOTAB and `sft` on the `smol` recipe, at the same cost in teacher's text.

The online run is the recipe. The others take questions from the top until the teacher has written
as much as it did there, on the same seed, which also draws the questions.
All drop wrong answers, and train for as many epochs.
All use the recipe's learning rate, or with --rates each keeps its best on validation questions.
Everything finished is kept in FOLDER, so running the command again resumes.

usage: python -m benchmarks.smol [--folder FOLDER] [--rates RATE ...] [--set key=value ...]
"""

import argparse
import json
import math
import os
import statistics
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from benchmarks.bench import Bench, started_bench
from motab_train.base.files import write_text
from motab_train.config.recipe import load_recipe, with_values
from motab_train.config.settings import Recipe
from motab_train.evaluation.pass_at_k import interval
from motab_train.methods import find_method
from motab_train.store.run_dir import RunDir
from motab_train.synthesis.writer import assignments

SEEDS, VALIDATION_QUESTIONS = (0, 1), 64
METHODS = {"online": "motab", "offline": "motab", "sft": "sft"}
Answers = list[dict]


@dataclass
class Study:
    bench: Bench
    base: Recipe
    folder: Path
    rates: list[float]

    def recipe(self, arm: str, rate: float, seed: int) -> Recipe:
        values = {"method": METHODS[arm], "seed": seed, "eval.benchmarks": []}
        values |= {"train.learning_rate": rate, "train.min_learning_rate": rate / 10}
        values |= {"output_dir": str(self.folder / f"{arm}_{rate:g}_{seed}")}
        return with_values(self.base, values | ({} if arm == "online" else {"rounds": 1}))

    def first_round(self, recipe: Recipe, count: int) -> list[str]:
        """At least `count` trajectories of the untrained student. No rate changes those."""
        pool = self.folder / "first_rounds" / f"{recipe.method}_{recipe.seed}.jsonl"
        lines = pool.read_text().splitlines(keepends=True) if pool.exists() else []
        if len(lines) < count:
            self.bench.begin(recipe)
            setup, part = self.bench.fleet.setup, pool.with_suffix(f".{len(lines)}.{count}.jsonl")
            jobs = assignments(setup.questions[len(lines) : count], 1)
            self.bench.fleet.write(part, jobs, find_method(recipe.method), setup.recipe, 1)
            lines += part.read_text().splitlines(keepends=True)
            write_text(pool, "".join(lines))
            part.unlink()
        return lines

    def within(self, recipe: Recipe, budget: float) -> list[str]:
        """The trajectories from the top whose teacher-written tokens come nearest to `budget`."""
        count = recipe.synthesis.questions_per_round
        while True:
            lines = self.first_round(recipe, count)
            costs = (json.loads(line)["tokens"].get("teacher_generated", 0) for line in lines)
            spent = list(accumulate(costs))
            if spent[-1] >= budget:
                return lines[: min(range(len(lines)), key=lambda n: abs(spent[n] - budget)) + 1]
            count = math.ceil(len(lines) * budget / spent[-1]) + 3

    def train(self, arm: str, rate: float, seed: int, budget: float) -> dict[str, float]:
        recipe = self.recipe(arm, rate, seed)
        run, count = RunDir(Path(recipe.output_dir)), recipe.synthesis.questions_per_round
        if not run.trajectories(1).exists():
            online = arm == "online"
            lines = (
                self.first_round(recipe, count)[:count] if online else self.within(recipe, budget)
            )
            self.bench.begin(recipe)
            write_text(run.trajectories(1), "".join(lines))
        return self.bench.train(recipe)

    def answers(self, recipe: Recipe, round: int, split: str) -> Answers:
        limit = VALIDATION_QUESTIONS if split == "validation" else None
        asking = {"eval.benchmarks": [f"toy:words_{split}"], "eval.limit": limit}
        asking = with_values(self.base, asking | {"output_dir": str(self.folder / split)})
        if round == 0:
            return self.bench.answers(self.bench.untrained, asking, self.folder / "untrained")
        run = RunDir(Path(recipe.output_dir))
        return self.bench.answers(str(run.student(round)), asking, run.round(round) / "eval")

    def tune(self, arm: str, budget: float) -> tuple[float, dict[float, float]]:
        scores = {}
        if len(self.rates) == 1:
            return self.rates[0], scores
        for rate in self.rates:
            self.train(arm, rate, SEEDS[0], budget)
            recipe = self.recipe(arm, rate, SEEDS[0])
            scores[rate] = mean([self.answers(recipe, recipe.rounds, "validation")], "correct")
        return max(scores, key=scores.__getitem__), scores


def mean(runs: list[Answers], key: str) -> float:
    return statistics.fmean(record[key] for answers in runs for record in answers)


def row(name: str, runs: list[Answers], *cells: str) -> str:
    """The seeds answer the same questions, so the interval counts each question once."""
    accuracy = mean(runs, "correct")
    low, high = interval(accuracy, len(runs[0]))
    seeds = ", ".join(f"{100 * mean([answers], 'correct'):.1f}" for answers in runs)
    scores = f"{100 * accuracy:.1f} ({100 * low:.1f} to {100 * high:.1f})"
    return " | ".join(
        ["", name, scores, seeds, f"{100 - 100 * mean(runs, 'finished'):.1f}", *cells, ""]
    ).strip()


def difference(ours: list[Answers], theirs: list[Answers]) -> str:
    """Paired by question. It leaves out the variance between seeds, which two cannot estimate."""
    gaps = [
        100 * (mean([a], "correct") - mean([b], "correct"))
        for a, b in zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True)
    ]
    return f"{statistics.fmean(gaps):+.1f} ± {1.96 * statistics.stdev(gaps) / len(gaps) ** 0.5:.1f}"


def compare(study: Study) -> list[str]:
    rates, notes, budgets = {}, [], {}
    costs: dict[str, list[dict[str, float]]] = {arm: [] for arm in METHODS}
    results: dict[tuple[str, int], list[Answers]] = {}
    for seed in SEEDS:
        for arm in METHODS:
            if arm not in rates:
                rates[arm], scores = study.tune(arm, budgets.get(seed, 0))
                tried = ", ".join(f"{score:.1%} at {rate:g}" for rate, score in scores.items())
                notes += [f"{arm} on validation: {tried}"] if tried else []
            costs[arm].append(study.train(arm, rates[arm], seed, budgets.get(seed, 0)))
            budgets.setdefault(seed, costs[arm][-1]["teacher_written"])
            recipe = study.recipe(arm, rates[arm], seed)
            for round in range(recipe.rounds, 0, -1):
                results.setdefault((arm, round), []).append(study.answers(recipe, round, "test"))
    lines = [
        "| student | accuracy % | by seed | never end % | rate | teacher wrote | teacher scored "
        "| trained |",
        "|---|---|---|---|---|---|---|---|",
        row("untrained", [study.answers(study.base, 0, "test")], *[""] * 4),
    ]
    last = {arm: study.recipe(arm, rates[arm], 0).rounds for arm in METHODS}
    for (arm, round), runs in sorted(results.items(), key=lambda r: (r[0][0] != "online", r[0])):
        keys = ("teacher_written", "teacher_scored", "trained")
        spent = [f"{statistics.fmean(cost[key] for cost in costs[arm]):,.0f}" for key in keys]
        name = f"{arm}, round {round}" if last[arm] > 1 else arm
        lines.append(
            row(name, runs, f"{rates[arm]:g}", *(spent if round == last[arm] else [""] * 3))
        )
    for arm in ("online", "offline"):
        notes.append(f"{arm} - sft: {difference(results[arm, last[arm]], results['sft', 1])}")
    return [*lines, "", *notes]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--folder", type=Path, default=Path("runs/smol_comparison"))
    parser.add_argument("--rates", type=float, nargs="+")
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value")
    args = parser.parse_args()
    base = load_recipe("smol", [*args.set, f"output_dir={args.folder / 'engines'}"])
    with started_bench(base, args.folder) as bench:
        table = compare(Study(bench, base, args.folder, args.rates or [base.train.learning_rate]))
    print("\n".join(table), flush=True)
    os._exit(0)
