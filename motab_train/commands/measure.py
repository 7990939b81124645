"""The verbs that use the engines without training: `eval`, `calibrate` and `analyze`."""

import json
import logging
from pathlib import Path

from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.reporting.report import write_report
from motab_train.run import fingerprint, scores
from motab_train.run.boundary import sample, survey, survey_path
from motab_train.run.engines import Engines
from motab_train.run.evaluation import average, evaluate
from motab_train.run.setup import Setup
from motab_train.run.synthesis import write_trajectories
from motab_train.store.digests import digest
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis import calibration, exposure_bias
from motab_train.synthesis.calibration import grid_under
from motab_train.utils.files import write_text
from motab_train.utils.hub import short_name

log = logging.getLogger(__name__)


def _folder(setup: Setup, verb: str) -> Path:
    """Named for its results' fingerprint, so that it resumes only the same work."""
    facts: object
    if verb == "eval":
        chat = setup.chat("student")
        facts = [scores.fingerprint(b, setup.recipe, setup.inputs, chat) for b in setup.benchmarks]
    else:
        others = ("train.", "loss.", "eval.", "rounds")
        facts = {
            k: v for k, v in fingerprint.part(setup.inputs, "").items() if not k.startswith(others)
        }
    name = Path(short_name(setup.recipe.student.model)).name
    return setup.run.path / verb / f"{name}-{digest(facts)[:10]}"


def calibrate(engines: Engines, setup: Setup, grader: Grader) -> None:
    method, out, cells = find_method(setup.recipe.method), setup.run.path / "calibration.json", []
    settings, folder = setup.recipe.motab, _folder(setup, "calibration")
    engines.start(*setup.first_teacher(1))
    for entry in setup._entries:
        own = setup.taught_by(entry)
        survey(engines, own, grader, method, path := survey_path(folder, own), 1)
        if engines.world.is_main:
            grid = grid_under(method, own.recipe, scored := list(read_trajectories(path)))
            best, why = calibration.suggest(grid, settings.alpha, settings.target_backtrack_rate)
            named = {"teacher": entry} if setup.recipe.teachers else {}
            title = f"With {own.teacher_key}:\n" * bool(named)
            log.info(
                "%s%s\n\nFrom %d trajectories; also in %s.",
                title,
                calibration.table(grid),
                len(scored),
                out,
            )
            log.info("Try motab.gamma0=%g motab.alpha=%g: %s.", best["gamma0"], best["alpha"], why)
            cells += [{**named, **cell} for cell in grid]
    engines.world.on_main(lambda: write_text(out, json.dumps(cells, indent=1) + "\n"))


def analyze(engines: Engines, setup: Setup, grader: Grader) -> None:
    folder, paths = (
        _folder(setup, "analysis"),
        {name: list[Path]() for name in exposure_bias.SOURCES},
    )
    engines.start(*setup.first_teacher(1))
    for own in map(setup.taught_by, setup._entries):
        for name, method in exposure_bias.SOURCES.items():
            paths[name].append(path := folder / (own.entry or "") / f"{name}.jsonl")
            write_trajectories(
                engines, own, grader, path, sample(own, 1), method, 1, f"analysis ({name})"
            )

    def write() -> None:
        curves = {
            name: exposure_bias.curve(t for file in files for t in read_trajectories(file))
            for name, files in paths.items()
        }
        out = setup.run.path / "analysis.json"
        write_text(out, json.dumps({"student": setup.written.student.model, "curves": curves}))
        log.info("Wrote %s.", out)
        if setup.run.info():
            log.info("The figures are in %s.", write_report([setup.run.path]))

    engines.world.on_main(write)


def evaluate_student(engines: Engines, setup: Setup, grader: Grader) -> None:
    folder, name = _folder(setup, "eval"), setup.written.student.model
    engines.start(setup, None)
    row: dict[str, float] = {}
    for benchmark in setup.benchmarks:
        row |= evaluate(engines, setup, grader, benchmark, folder, name)
    row |= average(row, name)

    def write() -> None:
        write_text(folder / "scores.json", json.dumps(row, indent=1) + "\n")
        if setup.run.info() is None:  # a run's own metrics are about its own students
            with setup.run.metrics.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        log.info("The responses and scores are in %s.", folder)

    engines.world.on_main(write)
