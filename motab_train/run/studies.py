"""The verbs that use the engines without training: `eval`, `calibrate` and `analyze`."""

import hashlib
import json
import logging
import random
from pathlib import Path

from motab_train.base.files import write_text
from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.diagnostics import analysis, calibration
from motab_train.reporting.report import write_report
from motab_train.run.evaluation import evaluate
from motab_train.run.fleet import Fleet
from motab_train.run.preflight import Setup
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis.writer import Assignment, assignments

log = logging.getLogger(__name__)


def _folder(setup: Setup, verb: str) -> Path:
    """Named for all that its results depend on, so that it resumes only the same study."""
    recipe = setup.recipe
    ignored = {"output_dir", "rounds", "train", "wandb", *(["eval"] if verb != "eval" else [])}
    models = [Path(recipe.student.model), Path(recipe.teacher_model or recipe.student.model)]
    files = [file for model in models for file in sorted(model.glob("*")) if file.is_file()]
    facts = (
        recipe.model_dump_json(exclude=ignored),
        [(file.name, file.stat().st_mtime_ns) for file in files],
        setup.questions,
        [benchmark.items for benchmark in setup.benchmarks],
    )
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:10]
    return setup.run.path / verb / f"{models[0].name}-{digest}"


def _sample(setup: Setup, round: int) -> list[Assignment]:
    """`motab.calibration_samples` trajectories, on as many different questions as there are."""
    wanted, questions = setup.recipe.motab.calibration_samples, setup.questions
    draw = random.Random(f"{setup.recipe.seed}/calibration/{round}")
    chosen = draw.sample(questions, min(wanted, len(questions)))
    each = min(wanted // len(chosen), setup.recipe.synthesis.samples_per_question)
    return assignments(chosen, each)


def _survey(fleet: Fleet, path: Path, round: int) -> list[calibration.Trace]:
    recipe = fleet.setup.recipe
    fleet.write(path, _sample(fleet.setup, round), calibration.SURVEY, recipe, round, "calibration")
    return fleet.world.on_main(lambda: calibration.traces(read_trajectories(path)))


def calibrated(fleet: Fleet, round: int) -> Recipe:
    """The recipe with this round's gamma0."""
    recipe = fleet.setup.recipe
    alpha, target = recipe.motab.alpha, recipe.motab.target_backtrack_rate
    if target is None or recipe.method != "motab":
        return recipe
    traces = _survey(fleet, fleet.setup.run.round(round) / "calibration" / "survey.jsonl", round)
    gamma0 = calibration.gamma0_for(traces, alpha, target)
    expected = calibration.cell(traces, gamma0, alpha)["backtrack_rate"] or 0.0
    log.log(
        logging.INFO if abs(expected - target) <= 0.1 else logging.WARNING,
        "Round %d uses gamma0=%.4g, for a backtrack rate near %.0f%% (the target is %.0f%%).",
        *(round, gamma0, 100 * expected, 100 * target),
    )
    return with_values(recipe, {"motab.gamma0": gamma0})


def calibrate(fleet: Fleet) -> None:
    setup, settings = fleet.setup, fleet.setup.recipe.motab
    fleet.start()
    path = fleet.world.on_main(lambda: _folder(setup, "calibration")) / "survey.jsonl"
    traces = _survey(fleet, path, 1)
    cells = calibration.grid(traces)
    best, reason = calibration.suggest(cells, settings.alpha, settings.target_backtrack_rate)
    out = setup.run.path / "calibration.json"
    fleet.world.on_main(lambda: write_text(out, json.dumps(cells, indent=1) + "\n"))
    log.info("%s\n\nFrom %d trajectories; also in %s.", calibration.table(cells), len(traces), out)
    log.info("Try motab.gamma0=%g motab.alpha=%g: %s.", best["gamma0"], best["alpha"], reason)


def analyze(fleet: Fleet) -> None:
    setup = fleet.setup
    fleet.start()
    folder = fleet.world.on_main(lambda: _folder(setup, "analysis"))
    for name, method in analysis.SOURCES.items():
        path = folder / f"{name}.jsonl"
        fleet.write(path, _sample(setup, 1), method, setup.recipe, 1, f"analysis ({name})")

    def write() -> None:
        curves = {
            name: analysis.curve(read_trajectories(folder / f"{name}.jsonl"))
            for name in analysis.SOURCES
        }
        out = setup.run.path / "analysis.json"
        write_text(out, json.dumps({"student": setup.written.student.model, "curves": curves}))
        log.info("Wrote %s.", out)
        if setup.run.info():
            log.info("The figures are in %s.", write_report([setup.run.path]))

    fleet.world.on_main(write)


def evaluate_student(fleet: Fleet) -> None:
    setup = fleet.setup
    fleet.start()
    folder = fleet.world.on_main(lambda: _folder(setup, "eval"))
    row: dict[str, float] = {}
    for benchmark in setup.benchmarks:
        row |= evaluate(fleet, benchmark, folder, setup.written.student.model)

    def write() -> None:
        write_text(folder / "scores.json", json.dumps(row, indent=1) + "\n")
        if setup.run.info() is None:  # a run's own metrics are about its own students
            with setup.run.metrics.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        log.info("The responses and scores are in %s.", folder)

    fleet.world.on_main(write)
