"""`report.html`: one offline page about one or several runs. docs/evaluating.md describes it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import msgspec

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.reporting.charts import (
    Analysis,
    Chart,
    dynamics_charts,
    exposure_charts,
    progress_charts,
    round_table,
)
from motab_train.reporting.excerpt import RandomExcerpts, answer_excerpt, trajectory_excerpt
from motab_train.reporting.flips import Verdicts, flips, of_benchmark
from motab_train.reporting.histograms import Tally
from motab_train.reporting.page import render
from motab_train.reporting.verdict import best_in_words, times_in_words
from motab_train.store.overwriting import refuse_foreign
from motab_train.store.reader import Rows, RunResult, benchmark_name, by_round, read_answers
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import read_trajectories
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact

VIEWER_BYTES = 8_000_000  # shared equally by all rounds of all runs; answers get half as much

_Entries = list[dict[str, object]]
_Runs = Mapping[str, RunResult]  # by their names on the page
_Tallies = dict[str, dict[int, Tally]]  # by a series' name, then by round


def write_report(runs: Sequence[Path]) -> Path:
    """Writes `report.html` in the first run or study, and returns its path."""
    named = _open_runs([run for path in runs for run in _runs_in(path)])
    path = runs[0] / "report.html"
    refuse_foreign(path, "<title>motab-train report</title>")
    write_text(path, render(_content(named)))
    return path


def _runs_in(path: Path) -> list[Path]:
    """A study's runs, without those for tuning; or else the path itself."""
    if (path / "recipe.yaml").exists():
        return [path]
    return sorted(file.parent for file in path.glob("*/seed_*/recipe.yaml")) or [path]


def _open_runs(paths: Sequence[Path]) -> _Runs:
    """Each is named by as few of its path's last parts as tell the runs apart."""
    if not paths:
        raise UserError("Name at least one run's folder.")
    for path in paths:
        RunResult(path).require_recipe()
    folders = list(dict.fromkeys(path.resolve() for path in paths))
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    return {Path(*folder.parts[-depth:]).as_posix(): RunResult(folder) for folder in folders}


def _content(runs: _Runs) -> dict[str, object]:
    """What `assets/main.js` draws."""
    metrics = {name: run.round_metrics() for name, run in runs.items()}
    cards = [_card(name, run, metrics[name]) for name, run in runs.items()]
    tallies, samples, changes = _scan_trajectories(runs)
    return {
        "runs": cards,
        "table": round_table(metrics),
        "progress": progress_charts(metrics),
        "flips": [*_benchmark_flips(runs, metrics), *changes],
        "dynamics": _dynamics(tallies),
        "samples": samples,
        "answers": list(_answers(runs, metrics)),
    }


def _card(name: str, run: RunResult, rows: Rows) -> dict[str, object]:
    settings = run.settings()
    validation = settings.get("eval.validation")
    info = RunDir(run.path).info()
    changes = info.changes if info else []
    final = info.final_round if info else None
    synthesised = run.trajectory_files()
    return {
        "name": name,
        "method": settings.get("method", Recipe().method),
        "stages": [{"round": round, "method": method} for round, method in run.stages().items()],
        "settings": settings,
        "complete": (run.path / "final").is_dir(),
        "unfinished": [round for round in run.rounds_begun() if round not in synthesised],
        "parent": info.parent if info else None,
        "changes": [
            {"round": change.round, "step": change.step, "what": redact(change.what)}
            for change in changes
        ],
        "best": best_in_words(rows, benchmark_name(validation) if validation else None, final),
        "time": times_in_words(rows),
        "exposure": _exposure(run.path / "analysis.json"),
    }


def _exposure(path: Path) -> dict[str, object] | None:
    if not path.exists():
        return None
    try:
        analysis = msgspec.json.decode(path.read_bytes(), type=Analysis)
    except msgspec.DecodeError as error:
        raise UserError(
            f"{path} cannot be read ({error}). Delete it, or run `motab-train analyze` again."
        ) from None
    return {"student": analysis.student, "charts": exposure_charts(analysis)}


def _scan_trajectories(runs: _Runs) -> tuple[_Tallies, _Entries, _Entries]:
    """Reads each trajectory once, for the histograms, the viewer and the flips."""
    files = {name: run.trajectory_files() for name, run in runs.items()}
    bytes_each = VIEWER_BYTES // max(1, sum(map(len, files.values())))
    tallies: _Tallies = {}
    samples: _Entries = []
    changes: _Entries = []
    for name, run in runs.items():
        verdicts: dict[int, Verdicts] = defaultdict(Verdicts)
        by_teacher: _Tallies = defaultdict(lambda: defaultdict(Tally))
        for round, path in files[name].items():
            revision_text = run.revision_text(round)
            excerpts = RandomExcerpts(bytes_each)
            for trajectory in read_trajectories(path):
                by_teacher[trajectory.teacher or "default"][round].add(trajectory)
                verdicts[round].add_sample(trajectory)
                excerpts.offer(partial(trajectory_excerpt, trajectory, revision_text))
            samples.append(_viewer_entry(name, round, excerpts))
        changes += flips(name, "training samples", verdicts)
        if by_teacher.keys() <= {"default"}:
            tallies[name] = by_teacher["default"]
        else:
            for teacher in sorted(by_teacher):
                tallies[f"{name}: {teacher}"] = by_teacher[teacher]
    return tallies, samples, changes


def _benchmark_flips(runs: _Runs, metrics: Mapping[str, Rows]) -> Iterator[dict[str, object]]:
    for name, run in runs.items():
        for benchmark, files in run.answer_files().items():
            scored = files.keys() & by_round(metrics[name], f"eval/{benchmark}/pass@1").keys()
            yield from flips(name, benchmark, of_benchmark(run, benchmark, scored))


def _answers(runs: _Runs, metrics: Mapping[str, Rows]) -> Iterator[dict[str, object]]:
    files = {name: run.answer_files() for name, run in runs.items()}
    count = sum(len(rounds) for benchmarks in files.values() for rounds in benchmarks.values())
    for name, benchmarks in files.items():
        for benchmark, rounds in benchmarks.items():
            scores = by_round(metrics[name], f"eval/{benchmark}/pass@1")
            was_right: dict[str, bool] = {}
            # Without a score, a round's answers may be to another version of the benchmark.
            for round in sorted(rounds.keys() & scores.keys()):
                excerpts = RandomExcerpts(VIEWER_BYTES // 2 // count)
                for answer in read_answers(rounds[round]):
                    right_before = was_right.get(answer["id"], False)
                    excerpts.offer(partial(answer_excerpt, answer, right_before))
                    was_right[answer["id"]] = answer["correct"]
                yield _viewer_entry(name, round, excerpts) | {"benchmark": benchmark}


def _viewer_entry(name: str, round: int, excerpts: RandomExcerpts) -> dict[str, object]:
    return {"run": name, "round": round, "total": excerpts.offered, "shown": excerpts.kept()}


def _dynamics(tallies: _Tallies) -> dict[str, list[Chart]]:
    """The charts for each choice of round."""
    totals = {name: Tally.total(rounds.values()) for name, rounds in tallies.items()}
    choices = {"All rounds": dynamics_charts(totals)}
    for round in sorted({round for rounds in tallies.values() for round in rounds}):
        chosen = {name: rounds.get(round, Tally()) for name, rounds in tallies.items()}
        choices[f"Round {round}"] = dynamics_charts(chosen)
    return choices
