import pytest
import yaml

from motab_train.config.settings import Recipe
from motab_train.reporting.model_card import model_card


def card(student="Qwen/Qwen3-4B", rows=(), **values):
    values = {"teacher": {"model": "Qwen/Qwen3-32B"}, "data": {"path": "GAIR/LIMO"}} | values
    return model_card(Recipe(student={"model": student}, **values), rows, "AutoModelForCausalLM")


def front_matter(text):
    assert text.startswith("---\n")
    return yaml.safe_load(text.split("---\n")[1])


def test_hub_names_are_given_whole():
    text = card(rounds=3)
    assert front_matter(text)["base_model"] == "Qwen/Qwen3-4B"
    for fact in ("Method: `motab`", "Teacher: `Qwen/Qwen3-32B`", "Data: `GAIR/LIMO`", "Rounds: 3"):
        assert fact in text
    assert "Evaluation" not in text


@pytest.mark.parametrize(
    "student", ["/secret/pupil/", "~/secret/pupil", "../secret/pupil", "./pupil", "secret/pupil"]
)
def test_local_paths_and_servers_stay_private(student, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "secret" / "pupil").mkdir(parents=True)
    teacher = {"model": "/secret/tutor", "url": "http://secret.invalid:8000"}
    text = card(student, teacher=teacher, data={"path": "/secret/questions.jsonl"})
    assert "secret" not in text
    assert "base_model" not in front_matter(text)
    assert all(f"`{name}`" in text for name in ("pupil", "tutor", "questions.jsonl"))


def test_the_evaluation_is_before_training_and_after_the_last_round():
    rows = [
        {"round": 0, "eval/math/pass@1": 0.25, "eval/math/pass@1_low": 0.1, "eval/math/seconds": 9},
        {"round": 2, "eval/math/pass@1": 0.75, "eval/math/level_1/pass@1": 1.0},
        {"round": 1, "eval/math/pass@1": 0.5},
        {"round": 2, "eval/ifeval/prompt_level_strict": 0.125},
        {"round": 2, "train/step": 4, "train/loss": 0.3},
    ]
    table = [line for line in card(rows=rows, rounds=2).splitlines() if line.startswith("| ")]
    assert table[1:] == [
        "| math | pass@1 | 25.0% | 75.0% |",
        "| ifeval | prompt_level_strict | - | 12.5% |",
    ]


def test_the_teacher_is_the_one_that_was_used():
    alone = {"round": 1, "synthesis/trajectories": 8, "synthesis/teacher_tokens_per_second": 0}
    assert "Teacher: none" in card(rows=[alone], method="mine.py:METHOD")
    teachers = {"code": {"model": "/secret/coder", "where": {"kind": "code"}}}
    taught = card(rows=[alone | {"synthesis/teacher_prompt_tokens": 9}], teachers=teachers)
    assert "Teacher: `Qwen/Qwen3-32B`, `coder` (code)\n" in taught
    assert "Teacher: the student itself" in card(teacher={"model": "self"})


def test_the_best_round_is_flattered_unless_validation_chose_it():
    rows = [{"round": 1, "eval/dev/pass@1": 0.5}, {"round": 2, "eval/dev/pass@1": 0.25}]
    assert "flatters" in card(rows=rows, rounds=2)
    text = card(rows=rows, rounds=2, eval={"validation": "/data/dev.jsonl"})
    assert "after round 2. The best round is 1, at 50.0% on dev.\n" in text


def test_a_benchmarks_name_cannot_add_controls_or_lines():
    rows = [{"round": 1, "eval/a\x1b[2J\n# b|c/pass@1": 0.5}]
    text = card(rows=rows, eval={"validation": "a\x1b[2J\n# b|c.jsonl"}, data={"path": "\x07.csv"})
    assert text.replace("\n", "").isprintable() and "\n# b" not in text
    assert r"| a\x1b[2J\n# b\|c | pass@1 | - | 50.0% |" in text
