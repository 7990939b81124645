"""A score is of the student and the questions that one would expect."""

import json

import pytest

import support
from motab_train.commands.cli import main
from motab_train.run import launch

pytestmark = pytest.mark.slow


def test_eval_of_a_run_takes_its_trained_student(tiny, tmp_path, monkeypatch, capsys):
    tiny()
    said = tiny(recipe="run/recipe.yaml", verb="eval", status=2)
    assert f"motab-train eval {tmp_path / 'run'}\n" in said and "student.model=" in said
    untrained = said.rpartition("student.model=")[2]
    said = tiny({"student.model": untrained}, recipe="run/recipe.yaml", verb="eval")
    assert f"This scores {untrained}" in said and "accuracy on test" in said

    launched = []
    monkeypatch.setattr(launch, "launch", lambda verb, recipe, work: launched.append(recipe))
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert main(["eval", str(moved), "eval.limit=2"]) == 0
    [recipe] = launched
    assert (recipe.student.model, recipe.output_dir) == (str(moved / "final"), str(moved))
    assert (recipe.eval.limit, recipe.eval.benchmarks) == (2, ["test.jsonl"])

    (moved / "final").rename(moved / "gone")
    assert main(["eval", str(moved)]) == 2
    assert f"student.model={moved / 'round_01/student'}" in capsys.readouterr().err
    for arguments in ([], ["seed=1"], [str(tmp_path)]):
        assert main(["eval", *arguments]) == 2 and "`eval RUN" in capsys.readouterr().err


def test_another_time_limit_grades_the_stored_responses_again(tiny):
    tiny()
    said = tiny({"eval.grading_seconds": 50})
    assert "graded again" in said and "set aside" not in said


def test_a_run_that_would_skip_most_of_its_questions_is_refused(tiny, tmp_path):
    def write(long):
        rows = [{"question": "why " * (99 if n < long else 1)} for n in range(6)]
        (tmp_path / "questions.jsonl").write_text("\n".join(map(json.dumps, rows)))

    write(long=5)
    said = tiny(status=2)
    assert "5 of 6 questions are too long" in said and "Loading the models" not in said
    write(long=2)
    tiny()
    assert len(support.lines(tmp_path / "run/round_01/trajectories.jsonl")) == 4
