"""The checks of a resume that programs may call. A run itself goes by `run/_inputs.py`."""

from collections.abc import Sequence

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import Method, motab
from motab_train.questions import Question
from motab_train.run import _inputs
from motab_train.store import continuity
from motab_train.store.run_dir import RunDir


def check_recipe(run: RunDir, recipe: Recipe) -> None:
    """Raises if a key has changed that the stored results rest on."""
    if (stored := continuity._stored_recipe(run)) is None:
        return
    reads_all = Method(motab.write, decisions=motab.METHOD.decisions)
    trained, lines = run.has_trained(), []
    for key, line in _inputs._differences(_inputs.keys_of(stored), _inputs.keys_of(recipe)):
        stage = _inputs.stage(key, recipe, reads_all)
        scored = key.startswith("eval.") and any(run.path.glob("round_*/eval/*"))
        extended = key == "rounds" and recipe.rounds > stored.rounds
        fixed = stage == "samples" or (stage and trained and not extended)
        if scored or (
            stage and fixed and key != "data.path" and not _inputs._may_change(run, key, stage)
        ):
            lines.append(line)
    if lines:
        raise UserError(_inputs._refusal(run, lines))


def check_questions(run: RunDir, questions: Sequence[Question]) -> None:
    if run.has_results() and (change := continuity._question_change(run, questions)):
        raise UserError(_inputs._refusal(run, [change]))
