"""What may and may not change when a run resumes."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from msgspec.json import encode

from motab_train.config.recipe import load_recipe, stages_of
from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.methods import METHODS
from motab_train.run.resume import changed_inputs, check_position
from motab_train.run.setup import Examined
from motab_train.store.fingerprint import take_fingerprint
from motab_train.store.record import reusable_questions, write_record
from motab_train.store.run_dir import Position, RunDir
from motab_train.utils.files import atomic, write_text

QUESTIONS = [Question("a", "What is 2 + 2?", "4"), Question("b", "What is 3 + 3?", "6")]


@pytest.fixture
def run(tmp_path):
    run = RunDir(tmp_path)
    write_record(run, load_recipe("toy"), QUESTIONS)
    run.round(1).mkdir()
    run.trajectories(1).write_text("{}\n")
    return run


def resume(run, *overrides, questions=QUESTIONS):
    """What each change makes stale. Raises for one that the run refuses."""
    named = ["loss.kind=cross_entropy"]
    recipe = load_recipe("toy", [*named, *overrides])
    run.update_info(
        inputs=take_fingerprint(load_recipe("toy", named), {}, {"data.path": QUESTIONS})
    )
    new = take_fingerprint(recipe, {}, {"data.path": questions})
    own = {"folder": run, "whole": recipe, "fingerprint": new}
    stages = [
        SimpleNamespace(**own, written=s.recipe, recipe=s.recipe, first_round=s.first_round)
        for s in stages_of(recipe, [2] if run.has_trained() else [])
    ]
    stages[0].fingerprint = new | {"rounds": str(stages[0].recipe.rounds)}
    examined = [Examined(stage, METHODS["motab"], questions, []) for stage in stages]
    return [change.result for change in changed_inputs(examined)]


def test_a_change_that_matters_is_shown(run):
    assert resume(run, "rounds=5", "wandb.name=x", "synthesis.max_in_flight=3") == []
    assert resume(run, "train.epochs=9") == ["training"]
    run.mark_done(Position())
    with pytest.raises(UserError, match=r"seed: 0 -> 1\n  motab.gamma0: 0.4 -> 0.5"):
        resume(run, "motab.gamma0=0.5", "seed=1")


@pytest.mark.parametrize("change", ["train.epochs=9", "rounds=1"])
def test_training_settings_are_fixed_once_there_is_a_checkpoint(run, change):
    write_text(run.checkpoint(1) / "position.json", encode(Position(total_steps=1)).decode())
    resume(run, "rounds=5", "train.save_steps=1")
    with pytest.raises(UserError, match=change.partition("=")[0]):
        resume(run, change)


@pytest.mark.parametrize(
    ("done", "saved", "problem"),
    [
        ([], Position(round=1, step=4, total_steps=4), None),
        ([1], Position(round=1, batch=1, total_steps=10), None),
        ([1], Position(round=2, step=3, total_steps=13), None),
        ([1], Position(round=1, step=4, total_steps=4), "no checkpoint from the end of round 1"),
        ([1], None, "no checkpoint from the end of round 1"),
        ([2], Position(round=3, step=1, total_steps=21), "round_01 is missing"),
    ],
)
def test_the_checkpoint_must_follow_the_finished_rounds(run, done, saved, problem):
    for round in done:
        run.mark_done(Position(round=round, total_steps=10 * round))
    if saved:
        write_text(run.checkpoint(saved.total_steps) / "position.json", encode(saved).decode())
    with pytest.raises(UserError, match=problem) if problem else nullcontext():
        check_position(run, rounds=3)


def test_changed_questions_are_shown(run):
    run.mark_done(Position())
    assert resume(run) == []
    with pytest.raises(UserError, match="the answer of question 2 was '6' and is now '7'"):
        resume(run, questions=[QUESTIONS[0], Question("b", "What is 3 + 3?", "7")])
    with pytest.raises(UserError, match="were 2 questions, and now there are 1"):
        resume(run, questions=QUESTIONS[:1])


def test_only_hub_questions_are_reused(run):
    recipe = load_recipe("toy")
    assert reusable_questions(run, recipe, "someone/questions") == QUESTIONS
    assert reusable_questions(run, recipe, __file__) is None


def test_a_users_own_recipe_file_is_not_overwritten(tmp_path):
    (tmp_path / "recipe.yaml").write_text("extends: toy  # mine\n")
    with pytest.raises(UserError, match="would be overwritten"):
        write_record(RunDir(tmp_path), load_recipe("toy"), QUESTIONS)


def test_a_second_run_is_refused_until_the_first_ends(run):
    with run.locked(), pytest.raises(UserError, match="Another run"), run.locked():
        pass
    with run.locked():
        assert run.info().finished_rounds == 0


def test_a_failed_write_leaves_the_old_folder(tmp_path):
    (tmp_path / "final").mkdir()
    (tmp_path / "final/weights").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "final") as partial:
        partial.mkdir()
        raise OSError("full")
    assert [p.name for p in tmp_path.rglob("*")] == ["final", "weights"]
