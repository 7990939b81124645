"""Runs that began under a release, or under a shipped recipe that has since changed."""

import json
import os
import shutil
import subprocess
import time

import msgspec
import pytest

import support
import warm
from motab_train.config import recipe as recipes
from motab_train.config.recipe import load_recipe, recipe_yaml
from motab_train.config.settings import Recipe
from motab_train.data import Question, load_questions
from motab_train.errors import UserError
from motab_train.reporting.metrics import Metrics
from motab_train.store.fingerprint import differences, keys_of
from motab_train.store.migrations import (
    benchmarks_as_begun,
    is_outdated,
    questions_as_begun,
    recipe_as_begun,
)
from motab_train.store.record import stored_recipe, write_record
from motab_train.store.run_dir import RunDir

RELEASE = "f62c7cabe0eef299d125a12c1e2a54a0c6521350"


def with_results(folder, files=()):
    for name, text in {"round_01/trajectories.jsonl": "{}\n", **dict(files)}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return RunDir(folder)


def released_run(folder, recipe="", questions=""):
    info = '{"format":1,"date":"2025-03-14","wandb_id":"abc","finished_rounds":0}'
    return with_results(
        folder, {"run.json": info, "recipe.yaml": recipe, "questions.jsonl": questions}
    )


def test_a_released_run_keeps_the_headline_recipe_as_it_was(tmp_path):
    command = ("qwen3_4b_limo", [f"output_dir={tmp_path}"])
    now = load_recipe(*command)
    assert recipe_as_begun(now).motab.target_backtrack_rate == 0.5  # a new run
    then = ["motab.target_backtrack_rate=null", "motab.self_revisions=0", "motab.gamma0=0.3"]
    then.append("motab.drop_wrong=false")
    run = released_run(tmp_path, recipe_yaml(load_recipe(command[0], [*command[1], *then])))
    stored = keys_of(stored_recipe(run))
    assert keys_of(recipe_as_begun(now)) == stored
    assert recipe_as_begun(now).motab.self_revisions == 0
    typed = load_recipe(
        command[0], [*command[1], "motab.self_revisions=4"]
    )  # the user's own change
    [(_, line)] = differences(stored, keys_of(recipe_as_begun(typed)))
    assert line == "motab.self_revisions: 0 -> 4"


def test_a_new_run_outlives_a_later_change(tmp_path, monkeypatch):
    mine, run = tmp_path / "mine.yaml", RunDir(tmp_path / "run")
    mine.write_text(f"extends: toy\noutput_dir: {run.path}\n")
    write_record(run, first := load_recipe(str(mine)), [])
    with_results(run.path)
    (tmp_path / "later").mkdir()
    changed = (recipes.SHIPPED / "toy.yaml").read_text() + "seed: 7\n"
    (tmp_path / "later/toy.yaml").write_text(changed)
    monkeypatch.setattr(recipes, "SHIPPED", tmp_path / "later")
    assert load_recipe(str(mine)).seed == 7 and recipe_as_begun(load_recipe(str(mine))) == first


def test_a_released_run_keeps_questions_that_are_now_read_more_fully(tmp_path):
    old = {"id": "0", "question": "Which?", "answer": "1", "solution": None}
    run, source = released_run(tmp_path / "run", questions=json.dumps(old)), tmp_path / "q.jsonl"
    source.write_text("changed since")

    def kept(question):
        return questions_as_begun(run, lambda: [question], Recipe(), source) == [Question(**old)]

    def refuse():
        raise UserError("a tool's turn")

    assert kept(Question("0", "Which?\n\nA. x\nB. y", "B"))
    assert not kept(Question("0", "Which?", "2")) and not kept(Question("0", "What?", "1"))
    with pytest.raises(UserError, match="tool"):
        questions_as_begun(run, refuse, Recipe(), source)
    os.utime(source, (0, 0))
    assert kept(Question("0", "What?", "1"))
    assert questions_as_begun(run, refuse, Recipe(), source) == [Question(**old)]


def test_a_run_of_0_3_keeps_questions_that_are_now_repaired_or_refused(tmp_path):
    source = tmp_path / "q.jsonl"
    recipe = Recipe(data={"path": str(source)})

    def begin(typed):
        source.write_text(f'{{"id": "0", "question": "Half?", "answer": "{typed}"}}')
        run = released_run(tmp_path / "run", recipe_yaml(recipe), source.read_text())
        run.update_info(rules=3)
        later = time.time() + 60
        os.utime(run.path / "questions.jsonl", (later, later))
        return run

    def read(run):
        [question] = questions_as_begun(run, lambda: load_questions(recipe.data), recipe, source)
        return question.question, question.answer

    assert read(begin(r"x\ne5")) == ("Half?", "x\ne5")
    run = begin(r"\frac12")
    assert not is_outdated(run)
    os.utime(run.path / "questions.jsonl", (0, 0))  # as if the source had been touched since
    assert read(run) == ("Half?", "\frac12")
    source.write_text('{"id": "0", "question": "Half?", "answer": "0.5"}')
    assert read(run) == ("Half?", "0.5")
    run = begin("0.5")
    source.write_text('{"id": "0", "question": "Third?", "answer": "0.5"}')
    assert read(run) == ("Third?", "0.5")


def test_a_released_run_keeps_its_benchmark_as_it_was_asked(tmp_path):
    (tmp_path / "b.jsonl").write_text('{"question": "Which?", "options": ["x", "y"], "answer": 1}')
    asked = {"sample": 0, "question_id": "0", "question": "Which?", "answer": "1"}
    run = released_run(tmp_path / "run")
    with_results(run.path, {"round_00/eval/b.jsonl": json.dumps(asked)})
    recipe = load_recipe("gpt2_math", [f"eval.benchmarks={tmp_path / 'b.jsonl'}"])
    [item] = benchmarks_as_begun(run, recipe)[0].items
    assert (item.prompt, item.answer) == ("Question: Which?\nAnswer:", "1")


def test_a_row_that_has_gained_a_name_is_not_logged_twice(tmp_path):
    metrics = Metrics(tmp_path / "metrics.jsonl")
    assert metrics.log(1, {"my/a": 1}) and metrics.log(1, {"my/b": 2})
    assert not Metrics(metrics.path).log(1, {"my/a": 1, "my/c": 3})


@pytest.mark.slow
@pytest.mark.long
def test_a_run_of_the_release_opens_and_goes_on(tmp_path, toy_student, toy_teacher):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=support.ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    release, folder = tmp_path / "release", tmp_path / "run"
    release.mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    path = os.pathsep.join([str(release), str(release / "kernels")])
    support.run(*support.small(folder, "rounds=1", "data.limit=12"), cwd=release, PYTHONPATH=path)
    assert "breach_cause" not in support.lines(folder / "round_01/trajectories.jsonl")[0]
    before = support.lines(folder / "metrics.jsonl")

    output = support.run(*support.small(folder, "rounds=2", "data.limit=12"))
    assert "Resuming in round 2" in output
    assert "keeps data.overlap='keep', motab.self_revisions=0, motab.drop_wrong=False." in output
    after = support.lines(folder / "metrics.jsonl")
    assert after[: len(before)] == before and {row["round"] for row in after[len(before) :]} == {2}
    support.run("report", folder)
    assert "Wrote 24 samples" in support.run(
        "export", folder, "--format", "messages", "--out", tmp_path / "samples.jsonl"
    )


@pytest.mark.slow
def test_a_run_that_stopped_in_synthesis_goes_on_to_each_releases_samples(tiny, tmp_path):
    """6d2a4b1 wrote the run, with the models' times at 1e9, and got SIGTERM in round 1."""
    run = shutil.copytree(warm.TINY / "run_6d2a4b1", tmp_path / "run")
    for name in ("student", "teacher"):
        for file in shutil.copytree(warm.TINY / name, tmp_path / name).iterdir():
            os.utime(file, (1e9, 1e9))
    drafts, bill = sorted(run.glob("round_01/*.drafts/*/*")), 10**6
    for draft in drafts:  # a reply that is taken from its draft shows in the trajectory's bill
        replies = msgspec.msgpack.decode(draft.read_bytes())
        marked = {key: reply | {"prefilled": bill} for key, reply in replies.items()}
        draft.write_bytes(msgspec.msgpack.encode(marked))
    finished = support.lines(run / "round_01/trajectories.rank0.jsonl")
    before = support.lines(run / "metrics.jsonl")

    assert "from the drafts" in tiny(recipe="run/recipe.yaml", verb="synthesize")
    assert "graded again" in tiny(recipe="run/recipe.yaml")
    samples = support.lines(run / "round_01/trajectories.jsonl")
    resumed = [t["id"] for t in samples if t["tokens"]["student_prefill"] >= bill]
    assert drafts and sorted(resumed) == [draft.name for draft in drafts]
    assert finished and all(t in samples for t in finished)
    for release in ("f62c7ca", "6d2a4b1"):
        expected = support.lines(warm.TINY / f"samples_{release}.jsonl")
        assert [{key: t[key] for key in expected[0]} for t in samples] == expected
    # No response ended, and the release took the last number of some for their answer.
    [scores] = [r for r in support.lines(run / "metrics.jsonl") if r.keys() == before[0].keys()][:1]
    assert before[0]["eval/test/no_answers"] < scores["eval/test/no_answers"] == 4

    shutil.copy(tmp_path / "student/model.safetensors", tmp_path / "teacher")
    assert "the weights have changed" in tiny(recipe="run/recipe.yaml", status=2)


def test_a_stored_recipe_keeps_the_escapes_that_a_typed_one_may_not_have(tmp_path):
    released_run(tmp_path, 'data:\n  prompt: "{question}\\ntext in \\boxed"\n')
    assert load_recipe(str(tmp_path / "recipe.yaml")).data.prompt == "{question}\ntext in \boxed"


def test_a_first_teacher_does_not_outlive_a_start_without_results(tmp_path):
    run, recipe = RunDir(tmp_path), load_recipe("toy_self")
    write_record(run, recipe, [])
    run.teacher(1).mkdir(parents=True)
    write_record(run, recipe, [])
    assert not run.teacher(1).exists()
    with_results(tmp_path).teacher(1).mkdir()
    write_record(run, recipe, [])
    assert run.teacher(1).exists()
