"""`final/`: the last student, with a model card."""

import shutil
from collections.abc import Sequence

from msgspec.structs import replace

from motab_train.base.files import atomic
from motab_train.reporting.metrics import Row
from motab_train.reporting.model_card import model_card
from motab_train.run.preflight import Setup


def publish_final(setup: Setup, rows: Sequence[Row]) -> None:
    run, rounds, info = setup.run, setup.recipe.rounds, setup.run.info()
    assert info is not None
    with atomic(run.path / "final") as partial:
        shutil.copytree(run.student(rounds), partial)
        (partial / "README.md").write_text(model_card(setup.written, rows), encoding="utf-8")
    run.write_info(replace(info, finished_rounds=rounds))
