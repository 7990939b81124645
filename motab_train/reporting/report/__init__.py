"""`report.html`: one offline page about one or several runs. docs/evaluating.md describes it."""

from collections.abc import Sequence
from pathlib import Path

from motab_train.base.files import write_text
from motab_train.reporting.report.content import gather
from motab_train.reporting.report.page import render
from motab_train.reporting.report.runs import open_runs

__all__ = ["write_report"]


def write_report(runs: Sequence[Path]) -> Path:
    """Writes `report.html` in the first run, and returns its path."""
    page = render(gather(open_runs(runs)))
    path = runs[0] / "report.html"
    write_text(path, page)
    return path
