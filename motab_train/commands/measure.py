"""The verbs that use the engines without training: `eval`, `calibrate` and `analyze`."""

import json
import logging
from itertools import chain
from pathlib import Path

from motab_train.reporting.report import write_report
from motab_train.run.boundary import survey_assignments, write_survey
from motab_train.run.evaluation import average, evaluate, score_digests
from motab_train.run.run import Run
from motab_train.run.synthesis import write_trajectories
from motab_train.store.digests import digest
from motab_train.store.fingerprint import part
from motab_train.store.metrics import Row
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis import calibration, exposure_bias
from motab_train.utils.files import write_text
from motab_train.utils.hub import short_name

log = logging.getLogger(__name__)


def evaluate_student(run: Run) -> None:
    folder = _folder(run, "eval", [score_digests(run, benchmark) for benchmark in run.benchmarks])
    name = run.written.student.model
    run.engines.start(run, None)
    row: Row = {}
    for benchmark in run.benchmarks:
        row |= evaluate(run, benchmark, folder, name)
    row |= average(row, name)

    def write() -> None:
        write_text(folder / "scores.json", json.dumps(row, indent=1) + "\n")
        if run.folder.info() is None:  # a run's own metrics are about its own students
            with run.folder.metrics.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        log.info("The responses and scores are in %s.", folder)

    run.world.on_main(write)


def calibrate(run: Run) -> None:
    folder = _folder(run, "calibration", _synthesis_inputs(run))
    out = run.folder.path / "calibration.json"
    cells = []
    run.engines.start(run, 1)
    for taught in run.by_teacher():
        survey = write_survey(taught, folder, 1)
        if not run.world.is_main:
            continue
        surveyed = list(read_trajectories(survey))
        grid = calibration.grid(run.method, taught.recipe, surveyed)
        title = f"With {taught.teacher_key}:\n" if run.recipe.teachers else ""
        table = calibration.table(grid)
        log.info("%s%s\n\nFrom %d trajectories; also in %s.", title, table, len(surveyed), out)
        motab = run.recipe.motab
        best, why = calibration.suggest(grid, motab.alpha, motab.target_backtrack_rate)
        log.info("Try motab.gamma0=%g motab.alpha=%g: %s.", best["gamma0"], best["alpha"], why)
        named = {"teacher": taught.entry} if run.recipe.teachers else {}
        cells += [{**named, **cell} for cell in grid]
    run.world.on_main(lambda: write_text(out, json.dumps(cells, indent=1) + "\n"))


def analyze(run: Run) -> None:
    folder = _folder(run, "analysis", _synthesis_inputs(run))
    paths: dict[str, list[Path]] = {name: [] for name in exposure_bias.SOURCES}
    run.engines.start(run, 1)
    for taught in run.by_teacher():
        jobs = survey_assignments(taught, folder, 1)
        for name, method in exposure_bias.SOURCES.items():
            path = folder / (taught.entry or "") / f"{name}.jsonl"
            write_trajectories(taught, path, jobs, method, 1, f"analysis ({name})")
            paths[name].append(path)

    def write() -> None:
        curves = {
            name: exposure_bias.curve(chain.from_iterable(map(read_trajectories, files)))
            for name, files in paths.items()
        }
        out = run.folder.path / "analysis.json"
        write_text(out, json.dumps({"student": run.written.student.model, "curves": curves}))
        log.info("Wrote %s.", out)
        if run.folder.info():
            log.info("The figures are in %s.", write_report([run.folder.path]))

    run.world.on_main(write)


def _folder(run: Run, kind: str, inputs: object) -> Path:
    """Named for what its results are made from, so that it resumes only the same work."""
    name = Path(short_name(run.recipe.student.model)).name
    return run.folder.path / kind / f"{name}-{digest(inputs)[:10]}"


def _synthesis_inputs(run: Run) -> dict[str, str]:
    later = ("train.", "loss.", "eval.", "rounds")
    return {
        key: value for key, value in part(run.fingerprint, "").items() if not key.startswith(later)
    }
