"""`report.html`: one offline page about one or several runs. docs/evaluating.md describes it."""

from collections.abc import Sequence
from pathlib import Path

from motab_train.base.files import write_text
from motab_train.reporting.report.content import gather
from motab_train.reporting.report.page import render
from motab_train.reporting.report.runs import open_runs
from motab_train.store._overwriting import refuse_foreign

__all__ = ["write_report"]


def write_report(runs: Sequence[Path]) -> Path:
    """Writes `report.html` in the first run, and returns its path."""
    opened, path = open_runs(runs), runs[0] / "report.html"
    refuse_foreign(path, "<title>motab-train report</title>")
    write_text(path, render(gather(opened)))
    return path
