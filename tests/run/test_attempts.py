"""Rounds that begin with attempts: `synthesis.pass_rate`, and teachers that are shown them."""

import zlib

import pytest

import motab_train
import support
import warm

pytestmark = pytest.mark.slow
GRADER = """import zlib
def grade(response, row):
    return zlib.crc32(response.encode()) % 3 == 0, row.get("say", "{question} <|end|>")
"""
KEYS = {"student.temperature": 1, "synthesis.samples_per_question": 3, "grader": "g.py:grade"}


@pytest.fixture(autouse=True)
def grader(tmp_path):
    (tmp_path / "g.py").write_text(GRADER)


def read(tmp_path, name):
    return {row["id"]: row for row in support.lines(tmp_path / f"run/round_01/{name}.jsonl")}


def siblings(attempts, id):
    return [row for key, row in attempts.items() if key.split("-")[0] == id.split("-")[0]]


@pytest.mark.parametrize("method", ["motab", "opd", "sft"])
def test_the_teacher_gets_only_questions_in_the_range(tiny, tmp_path, method):
    keys = {"method": method, "synthesis.pass_rate": "[0, 0.3]", "opd.rollout_questions": 1}
    tiny(KEYS | keys | {"motab.gamma0": "null", "motab.stitch": "true"})
    attempts, samples = read(tmp_path, "attempts"), read(tmp_path, "trajectories")
    assert len(attempts) == 18
    for row in attempts.values():
        assert row["correct"] == bool(
            row["reply"] and zlib.crc32(row["reply"].strip().encode()) % 3 == 0
        )
    unsolved = {id for id in attempts if not any(row["correct"] for row in siblings(attempts, id))}
    assert samples.keys() == unsolved and 0 < len(unsolved) < 18
    for id, sample in samples.items() if method != "sft" else ():
        own = sample["token_ids"][sample["prompt_length"] : sample["steps"][-1]["end"]]
        assert own == attempts[id]["token_ids"][: len(own)]

    run = motab_train.open_run(tmp_path / "run")
    written = sum(len(row["token_ids"]) + (row["end"] is not None) for row in attempts.values())
    assert run.by_round("synthesis/student_generated_tokens") == {1: written}
    right = sum(row["correct"] for row in attempts.values())
    assert run.by_round("synthesis/attempt_accuracy") == {1: pytest.approx(right / 18)}
    with pytest.raises(motab_train.UserError, match="synthesis/attempt_accuracy"):
        run.by_round("synthesis/atempt_accuracy")


def test_a_teacher_reads_feedback_as_text_and_a_right_sibling(tiny, tmp_path):
    tiny(KEYS | {"teacher.prompt": "{question}|{feedback}|{right_attempt}|"})
    attempts, samples = read(tmp_path, "attempts"), read(tmp_path, "trajectories")
    kinds = set()
    for id, sample in samples.items():
        right = [
            row["reply"] for row in siblings(attempts, id) if row["correct"] and row["id"] != id
        ]
        kinds.add(bool(right))
        if not right:
            assert sample["filtered"] == "no other attempt is right" and not sample["loss_spans"]
            assert not any(name.startswith("teacher") for name in sample["tokens"])
        elif sample["teacher_prompt"]:
            shown = [f"{sample['question']}|{{question}} <|end|>|{text}|" for text in right]
            assert any(text in sample["teacher_prompt"] for text in shown)
    assert kinds == {True, False} and any(sample["loss_spans"] for sample in samples.values())
    assert (
        "the grader's feedback, a right attempt" in (tmp_path / "run/final/README.md").read_text()
    )


def test_feedback_that_is_too_long_filters_its_trajectory(tiny, tmp_path):
    (tmp_path / "g.py").write_text("def grade(r, row): return False, 'x y ' * 2000 * (len(r) % 2)")
    said = tiny(KEYS | {"teacher.prompt": "{question}{feedback}"})
    attempts, samples = read(tmp_path, "attempts"), read(tmp_path, "trajectories")
    long = {id for id, row in attempts.items() if row["feedback"]}
    assert long == {id for id, t in samples.items() if "too long" in (t["filtered"] or "")}
    assert f"{len(long)} (the teacher's prompt is too long)" in said


def test_a_round_without_a_question_ends_the_run(tiny, tmp_path):
    (tmp_path / "g.py").write_text("def grade(response, row): return False")
    keys = KEYS | {"synthesis.pass_rate": "[0.5, 1]", "rounds": 2}
    assert "left round 1 no question" in tiny(keys)
    untrained, final = (
        support.weights(warm.TINY / "student"),
        support.weights(tmp_path / "run/final"),
    )
    assert all(untrained[name].equal(final[name]) for name in untrained)
    assert "left round 1 no question" in tiny(keys)

    stages = "[{rounds: 1, synthesis.pass_rate: null}, {rounds: 1}, {rounds: 1, method: sft}]"
    keys = {name: value for name, value in keys.items() if name != "rounds"} | {"stages": stages}
    assert "left round 2 no question" in tiny(keys)
    trained, final = (support.weights(tmp_path / "run" / n) for n in ("round_01/student", "final"))
    assert all(trained[name].equal(final[name]) for name in trained)
    assert not (tmp_path / "run/round_03").exists()
    assert "has finished" in tiny(keys)
