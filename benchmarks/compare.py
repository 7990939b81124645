"""Every method on the toy task, with the same questions and the same number of trained tokens.

Each setting tries the same learning rates on a tuning seed and on validation questions. Its best
rate then runs on fresh seeds, and is scored on the test questions. Finished runs are kept in
FOLDER, so running the command again resumes.

usage: python -m benchmarks.compare [FOLDER [SETTING ...]]
"""

import asyncio
import json
import os
import random
import re
import statistics
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.harness import set_up, started_fleet
from motab_train import toy
from motab_train.base.console import chatter_to
from motab_train.base.files import remove, write_text
from motab_train.config.recipe import load_recipe, with_values
from motab_train.config.settings import DataSettings, Recipe
from motab_train.engines.backend import Backend, Sampling
from motab_train.questions import Question, load_questions
from motab_train.toy.task import audit, planted_error

if TYPE_CHECKING:
    from motab_train.run.fleet import Fleet

QUESTIONS, TRAINED_TOKENS = 96, 8_640  # two epochs of right solutions
RATES, TUNING_SEED, SEEDS = (3e-4, 1e-3, 3e-3), 100, (0, 1, 2, 3, 4)
SETTINGS = {
    "sft": {"method": "sft"},
    "rft": {"method": "rft"},
    "imitkd": {"method": "imitkd"},
    "skd": {"method": "skd"},
    "opd": {"method": "opd", "opd.rollout_questions": 24},
    "dasd": {"method": "dasd", "rounds": 3},
    "motab": {},
    "motab, alpha=0": {"motab.alpha": 0},
    "motab, no backtrack": {"motab.backtrack": False},
    "motab, no stitch": {"motab.stitch": False},
    "motab online, 2 rounds": {"rounds": 2},
}


def recipe_for(setting: str, rate: float, seed: int, folder: Path) -> Recipe:
    values = {"rounds": 1, **SETTINGS[setting], "seed": seed, "output_dir": str(folder)}
    values |= {"data.limit": QUESTIONS, "eval.benchmarks": [], "train.global_batch_size": 2}
    values |= {"train.learning_rate": rate, "train.min_learning_rate": rate / 30}
    values |= {"train.tokens_per_round": TRAINED_TOKENS // values["rounds"]}
    values |= {"teacher.model": toy.resolve("toy:teacher")}  # it stays loaded during rft too
    return with_values(load_recipe("toy"), values)


def examine(fleet: "Fleet", model: Backend, questions: list[Question]) -> dict[str, float]:
    chat, draw = fleet.chat, random.Random(0)

    async def respond(question: Question, opening: str) -> str:
        ids = [*chat.prompt(question.question).ids, *chat.encode(opening)]
        sampling = Sampling(fleet.setup.recipe.max_length - len(ids), stop_ids=chat.stop_ids)
        return chat.decode((await model.generate(ids, sampling)).ids)

    async def respond_to_all(openings: list[str]) -> list[str]:
        return await asyncio.gather(*map(respond, questions, openings))

    def accuracy(responses: list[str]) -> float:
        last = [re.findall(r"\\boxed\{(\d+)\}", response)[-1:] for response in responses]
        return statistics.fmean(a == [q.answer] for a, q in zip(last, questions, strict=True))

    free = fleet.loop.run(respond_to_all([""] * len(questions)))
    misled = fleet.loop.run(respond_to_all([planted_error(q.question, draw) for q in questions]))
    audits = [audit(q.question, response) for q, response in zip(questions, free, strict=True)]
    right_steps = max(1, sum(a.right_steps for a in audits))
    return {
        "accuracy": accuracy(free),
        "recovery": accuracy(misled),
        "needless": sum(a.needless_revisions for a in audits) / right_steps,
    }


def train(fleet: "Fleet", recipe: Recipe) -> dict[str, float]:
    """One run of the real rounds, on engines that are already loaded."""
    from motab_train.reporting.metrics import Metrics
    from motab_train.run.rounds import train_round
    from motab_train.store.run_dir import Position
    from motab_train.training.trainer import Trainer

    remove(Path(recipe.output_dir))
    fleet.setup = setup = set_up(recipe)
    trainer, metrics = (
        Trainer(setup.recipe, setup.plan.dtype, fleet.world),
        Metrics(setup.run.metrics),
    )
    fleet.sync(trainer)
    at = Position()
    for round in range(1, recipe.rounds + 1):
        at = train_round(fleet, trainer, metrics, Position(round=round, total_steps=at.total_steps))
    totals = {
        "trained": "train/tokens",
        "teacher_written": "synthesis/teacher_generated_tokens",
        "teacher_scored": "synthesis/teacher_scored_tokens",
    }
    return {name: sum(row.get(key, 0) for row in metrics.rows) for name, key in totals.items()}


def table(results: dict[str, list[dict[str, float]]]) -> str:
    lines = [
        "| setting | rate | accuracy % | recovers % | revises a right step % | teacher wrote "
        "| teacher scored | trained |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for setting, runs in results.items():
        cells = [setting, f"{runs[0]['rate']:g}" if "rate" in runs[0] else ""]
        for key in ("accuracy", "recovery", "needless"):
            values = [100 * run[key] for run in runs]
            spread = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
            cells.append(f"{statistics.fmean(values):.1f}{spread}")
        for key in ("teacher_written", "teacher_scored", "trained"):
            cells.append(f"{statistics.fmean(run.get(key, 0) for run in runs):,.0f}")
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main(folder: Path, settings: list[str]) -> None:
    test = load_questions(DataSettings(path=toy.resolve("toy:test")))
    validation = load_questions(DataSettings(path=toy.resolve("toy:train")))[-300:]
    first = recipe_for("motab", RATES[0], 0, folder / "engines")
    with chatter_to(folder / "log"), started_fleet(set_up(first)) as fleet:

        def result(setting: str, rate: float, seed: int) -> dict[str, float]:
            name = re.sub(r"\W+", "_", f"{setting} {QUESTIONS} {TRAINED_TOKENS} {rate:g} {seed}")
            path = folder / f"{name}.json"
            if not path.exists():
                cost = train(fleet, recipe_for(setting, rate, seed, folder / "scratch"))
                scores = examine(fleet, fleet.student, validation if seed == TUNING_SEED else test)
                write_text(path, json.dumps({"rate": rate, **cost, **scores}))
            return json.loads(path.read_text())

        results = {
            "the teacher": [examine(fleet, fleet.teacher.backend, test)],
            "the untrained student": [examine(fleet, fleet.student, test)],
        }
        for setting in settings:
            best = max(RATES, key=lambda r, s=setting: result(s, r, TUNING_SEED)["accuracy"])
            results[setting] = [result(setting, best, seed) for seed in SEEDS]
    print(table(results), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/compare"), sys.argv[2:] or list(SETTINGS))
    os._exit(0)
