"""Defaults that follow the data."""

import json
import math
import shutil

import pytest

import motab_train
import support
import warm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("right", "rate"),
    [("len(response) % 4 > 0", None), ("True", 0.1), ("False", 0.9), ("row['absent']", 0.5)],
)
def test_the_teacher_corrects_as_often_as_the_student_errs(tiny, tmp_path, right, rate):
    (tmp_path / "g.py").write_text(f"def grade(response, row): return {right}")
    keys = {"motab.gamma0": "null", "student.temperature": 1, "synthesis.samples_per_question": 5}
    keys |= {"grader": "g.py:grade", "eval.benchmarks": "[]"}
    tiny(keys, verb="synthesize")
    survey = support.lines(tmp_path / "run/round_01/calibration/survey.jsonl")
    if rate in (None, 0.1):  # an answer that never ends is wrong
        wrong = sum(not (t["correct"] and t["finished"]) for t in survey) / len(survey)
        rate = min(0.9, max(0.1, wrong))
    [row] = support.lines(tmp_path / "run/metrics.jsonl")
    gamma0, alpha = row["synthesis/gamma0"], row["synthesis/alpha"]
    unsafe = [
        [s["value"] < gamma0 * math.exp(-alpha * s["entropy"]) for s in t["steps"]] for t in survey
    ]
    assert sum(map(any, unsafe)) / len(survey) == pytest.approx(rate, abs=0.05)


def test_a_mostly_wrong_round_trains_on_its_right_samples(toy_student, toy_teacher, tmp_path):
    (tmp_path / "g.py").write_text("def grade(response, row): return row['answer'] in '012'")
    keys = ["motab.gamma0=null", "motab.stitch=both", "grader=g.py:grade", "eval.benchmarks=[]"]
    keys += ["rounds=1", "train.epochs=1", "data.limit=60", "output_dir=run"]
    assert "the rest are not trained on" in support.run("--recipe", "toy", *keys, cwd=tmp_path)
    written = support.lines(tmp_path / "run/round_01/trajectories.jsonl")
    right = [t for t in written if t["answer"] in "012" and t["finished"]]
    assert [t for t in written if t["loss_spans"]] == right and 6 < len(right) < 30
    forms = right + [t["twin"] for t in written if t["twin"]]
    tokens = sum(end - start for form in forms for start, end in form["loss_spans"])
    rows = support.lines(tmp_path / "run/metrics.jsonl")
    assert sum(row.get("train/tokens", 0) for row in rows) == tokens


@pytest.mark.parametrize("changes", [{}, {"motab.drop_wrong": "false"}, {"motab.gamma0": 0.5}])
def test_that_filter_yields_to_a_key_that_is_set(tiny, changes):
    keys = {"motab.gamma0": "null", "synthesis.samples_per_question": 5}
    said = tiny(keys | changes, verb="synthesize")
    assert ("Only 0 of 30 samples end right" in said) == (not changes)


@pytest.mark.parametrize(("keys", "factor"), [({}, 1), ({"train.lora.rank": 2}, 4)])
def test_the_rate_follows_the_width_and_the_steps_the_round(tiny, tmp_path, keys, factor):
    keys |= {"train.global_batch_size": "null", "method": "sft", "train.warmup_ratio": 0}
    tiny(keys | {"synthesis.samples_per_question": 10})
    hidden = json.loads((warm.TINY / "student/config.json").read_text())["hidden_size"]
    rows = [row for row in support.lines(tmp_path / "run/metrics.jsonl") if "train/loss" in row]
    peak = factor * 5e-5 * (2560 / hidden) ** 0.5
    assert len(rows) == 20 and rows[0]["train/learning_rate"] == pytest.approx(peak, rel=0.01)


def test_the_weights_are_as_readable_as_any_new_file(tiny, tmp_path):
    tiny({"train.lora.rank": 2})
    (tmp_path / "new").touch()
    modes = [file.stat().st_mode for file in (tmp_path / "run/final").rglob("*.safetensors")]
    assert modes == 2 * [(tmp_path / "new").stat().st_mode]


def test_opd_takes_a_step_of_reverse_kl_on_each_batch(tiny, tmp_path):
    keys = {"method": "opd", "opd.rollout_questions": 2, "train.global_batch_size": "null"}
    tiny(keys)
    assert motab_train.open_run(tmp_path / "run").by_round("train/step") == {1: 3}
    assert "has finished" in tiny(keys | {"loss.kind": "reverse_kl"})
    assert "teach nothing" in tiny(keys | {"loss.kind": "cross_entropy"}, status=2)


def test_held_out_questions_are_not_trained_on(tiny, tmp_path):
    rows = support.lines(tmp_path / "questions.jsonl")

    def write(name, *chosen):
        (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in chosen))

    write("dev.jsonl", rows[0] | {"question": rows[0]["question"].upper().replace(" ", "  ")})
    write("late.jsonl", rows[1])
    write(
        "mix.jsonl", *({"question": row["question"], "response": "4"} for row in (rows[0], rows[5]))
    )
    keys = {"eval.validation": "dev.jsonl", "train.mix.path": "mix.jsonl"}
    tiny(keys, verb="synthesize")
    said = tiny(keys)
    assert "1 question(s) of data.path are in dev" in said
    assert "1 question(s) of train.mix" in said
    run = motab_train.open_run(tmp_path / "run")
    assert [t.question for t in run.trajectories()] == [row["question"] for row in rows[1:6]]
    assert [t["question"] for t in support.lines(run.path / "mix.jsonl")] == [rows[5]["question"]]
    assert not list(run.path.glob("round_01/set_aside"))

    keys |= {"eval.benchmarks": "test.jsonl,late.jsonl"}
    assert "has trained on 1 question(s) of late" in tiny(keys, status=2)
    assert "also in late" in tiny(keys | {"data.overlap": "keep"})
    assert "none is left" in tiny(
        {"eval.benchmarks": "questions.jsonl", "output_dir": "b"}, status=2
    )


@pytest.mark.parametrize("name", ["run_f62c7ca", "run_b1c458d", "opd_b1c458d"])
def test_a_command_keeps_the_defaults_that_its_run_began_with(tmp_path, monkeypatch, name):
    from motab_train.config.recipe import load_recipe
    from motab_train.store.migrations import recipe_as_begun

    monkeypatch.chdir(tmp_path)
    shutil.copytree(warm.TINY / name, "run")
    method = "opd" if "opd" in name else "motab"
    (tmp_path / "three.yaml").write_text(f"{{method: {method}, output_dir: run}}")
    then = recipe_as_begun(load_recipe("three.yaml"))
    assert (then.motab.gamma0, then.motab.self_revisions, then.data.overlap) == (0.3, 0, "keep")
    assert then.motab.drop_wrong is False
    assert (then.train.global_batch_size, then.train.learning_rate) == (32, 5e-5)
    assert then.loss.kind == ("renormalised_reverse_kl" if method == "opd" else None)
    assert recipe_as_begun(load_recipe("three.yaml", ["output_dir=new"])).motab.gamma0 is None
