"""The verbs that use the engines without training: `eval`, `calibrate` and `analyze`."""

import hashlib
import json
import logging
from pathlib import Path

from motab_train.base.files import write_text
from motab_train.diagnostics import analysis, calibration
from motab_train.reporting.report import write_report
from motab_train.run.boundary import sample, survey
from motab_train.run.evaluation import average, evaluate
from motab_train.run.fleet import Fleet
from motab_train.run.preflight import Setup
from motab_train.store.trajectory import read_trajectories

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


def calibrate(fleet: Fleet) -> None:
    setup, settings = fleet.setup, fleet.setup.recipe.motab
    fleet.start()
    path = fleet.world.on_main(lambda: _folder(setup, "calibration")) / "survey.jsonl"
    traces = survey(fleet, path, 1)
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
        fleet.write(path, sample(setup, 1), method, setup.recipe, 1, f"analysis ({name})")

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
    row |= average(row, setup.written.student.model)

    def write() -> None:
        write_text(folder / "scores.json", json.dumps(row, indent=1) + "\n")
        if setup.run.info() is None:  # a run's own metrics are about its own students
            with setup.run.metrics.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        log.info("The responses and scores are in %s.", folder)

    fleet.world.on_main(write)
