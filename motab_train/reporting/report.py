"""`report.html`: one offline page about one or several runs. docs/evaluating.md describes it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from motab_train.reporting.charts import (
    dynamics_charts,
    exposure_charts,
    progress_charts,
    round_table,
)
from motab_train.reporting.excerpt import Sample, answer_excerpt
from motab_train.reporting.histograms import Tally
from motab_train.reporting.page import render
from motab_train.reporting.verdict import best_in_words, times_in_words
from motab_train.store.overwriting import refuse_foreign
from motab_train.store.reader import Run, benchmark_name, open_runs, read_answers
from motab_train.store.trajectory import read_trajectories
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact

VIEWER_BYTES = 8_000_000  # shared equally by all rounds of all runs; answers get half as much


def gather(runs: Sequence[Run]) -> dict[str, Any]:
    share = VIEWER_BYTES // max(1, sum(len(run.trajectories) for run in runs))
    tallies: dict[str, dict[int, Tally]] = {}
    samples = []
    for run in runs:
        by_teacher: dict[str, dict[int, Tally]] = defaultdict(lambda: defaultdict(Tally))
        for round, path in run.trajectories.items():
            sample = Sample(share, run.revision_text)
            for trajectory in read_trajectories(path):
                by_teacher[trajectory.teacher or "default"][round].add(trajectory)
                sample.add(trajectory)
            samples.append(_shown(run, round, sample))
        if by_teacher.keys() <= {"default"}:
            tallies[run.name] = by_teacher["default"]
        else:
            tallies |= {f"{run.name}: {name}": own for name, own in sorted(by_teacher.items())}
    return {
        "runs": [_describe(run) for run in runs],
        "table": round_table(runs),
        "progress": progress_charts(runs),
        "dynamics": _dynamics(tallies),
        "samples": samples,
        "answers": list(_answers(runs)),
    }


def _shown(run: Run, round: int, sample: Sample) -> dict[str, Any]:
    return {"run": run.name, "round": round, "total": sample.seen, "shown": sample.excerpts()}


def _answers(runs: Sequence[Run]) -> Iterator[dict[str, Any]]:
    files = sum(len(rounds) for run in runs for rounds in run.answers.values())
    for run in runs:
        for benchmark, rounds in run.answers.items():
            before: dict[str, bool] = {}
            # Without a score, a round's answers may be to another version of the benchmark.
            for round in sorted(rounds.keys() & run.by_round(f"eval/{benchmark}/pass@1").keys()):
                sample = Sample(VIEWER_BYTES // 2 // files, "")
                for answer in read_answers(rounds[round]):
                    sample.add(answer_excerpt(answer, before.get(answer["id"], False)))
                    before[answer["id"]] = answer["correct"]
                yield _shown(run, round, sample) | {"benchmark": benchmark}


def _describe(run: Run) -> dict[str, Any]:
    validation = run.settings.get("eval.validation")
    changes = run.info.changes if run.info else []
    return {
        "name": run.name,
        "method": run.method,
        "settings": run.settings,
        "complete": run.complete,
        "unfinished": run.unfinished,
        "parent": run.info and run.info.parent,
        "changes": [{"round": c.round, "step": c.step, "what": redact(c.what)} for c in changes],
        "best": best_in_words(run.rows, validation and benchmark_name(validation)),
        "time": times_in_words(run.rows),
        "exposure": run.analysis
        and {"student": run.analysis.student, "charts": exposure_charts(run.analysis)},
    }


def _dynamics(tallies: dict[str, dict[int, Tally]]) -> dict[str, Any]:
    """The charts for each choice of round."""
    totals = {name: Tally.total(rounds.values()) for name, rounds in tallies.items()}
    choices = {"All rounds": dynamics_charts(totals)}
    for round in sorted({round for rounds in tallies.values() for round in rounds}):
        chosen = {name: rounds.get(round, Tally()) for name, rounds in tallies.items()}
        choices[f"Round {round}"] = dynamics_charts(chosen)
    return choices


def write_report(runs: Sequence[Path]) -> Path:
    """Writes `report.html` in the first run, and returns its path."""
    opened, path = open_runs(runs), runs[0] / "report.html"
    refuse_foreign(path, "<title>motab-train report</title>")
    write_text(path, render(gather(opened)))
    return path
