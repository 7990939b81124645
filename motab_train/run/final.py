"""`final/`: the last student, with a model card; and the report."""

import logging
import shutil
from collections.abc import Sequence

from motab_train.config.hf_overrides import auto_class, read_config
from motab_train.reporting.model_card import model_card
from motab_train.reporting.report import write_report
from motab_train.run.setup import Setup
from motab_train.store.metrics import Row
from motab_train.store.run_dir import RunDir
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)


def publish_final(setup: Setup, rows: Sequence[Row]) -> None:
    run, rounds = setup.run, setup.recipe.rounds
    student = run.kept_student(rounds)
    assert student is not None
    with atomic(run.path / "final") as partial:
        shutil.copytree(student, partial)
        loader = auto_class(read_config(str(partial), setup.recipe.trust_remote_code)).__name__
        (partial / "README.md").write_text(model_card(setup.written, rows, loader), "utf-8")
    report(run)  # which now says that the run has finished
    run._update(finished_rounds=rounds)


def report(run: RunDir) -> None:
    try:
        write_report([run.path])
    except Exception as error:  # a report is never worth a run
        log.warning("The report was not updated: %s", error)
