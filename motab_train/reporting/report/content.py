"""Everything that the page shows, from one pass over each round's trajectories."""

from collections.abc import Sequence
from typing import Any

from motab_train.reporting.report.dynamics import dynamics_charts
from motab_train.reporting.report.exposure import exposure_charts
from motab_train.reporting.report.progress import progress_charts, round_table
from motab_train.reporting.report.runs import Run
from motab_train.reporting.report.sample import Sample
from motab_train.reporting.report.tally import Tally
from motab_train.store.trajectory import read_trajectories

VIEWER_BYTES = 8_000_000  # shared equally by all rounds of all runs


def gather(runs: Sequence[Run]) -> dict[str, Any]:
    share = VIEWER_BYTES // max(1, sum(len(run.trajectories) for run in runs))
    tallies: dict[str, dict[int, Tally]] = {run.name: {} for run in runs}
    samples = []
    for run in runs:
        for round, path in run.trajectories.items():
            tally, sample = Tally(), Sample(share, run.revision_text)
            for trajectory in read_trajectories(path):
                tally.add(trajectory)
                sample.add(trajectory)
            tallies[run.name][round] = tally
            samples.append(
                {"run": run.name, "round": round, "total": sample.seen, "shown": sample.excerpts()}
            )
    return {
        "runs": [_describe(run) for run in runs],
        "table": round_table(runs),
        "progress": progress_charts(runs),
        "dynamics": _dynamics(tallies),
        "samples": samples,
    }


def _describe(run: Run) -> dict[str, Any]:
    return {
        "name": run.name,
        "method": run.method,
        "settings": run.settings,
        "complete": run.complete,
        "unfinished": run.unfinished,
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
