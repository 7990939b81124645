"""`grader: FILE.py:NAME`."""

import json

import pytest

from motab_train.commands.grade import grade_file
from motab_train.config.settings import Recipe
from motab_train.data import Question
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.grading.grader import Grader

SOURCE = """
import os, sys, time
from beside import count

print("loading")

def length(response, row):
    print("true", end="")
    os.write(1, b"false\\n")
    return count(response) == row["words"] + len(sys.stdin.read())

def does(response, row):
    return eval(response)

def one_argument(response):
    return True
"""
QUESTION = Question("q7", "Two words?", row={"words": 2})


@pytest.fixture
def file(tmp_path):
    (tmp_path / "beside.py").write_text("def count(text): return len(text.split())")
    (tmp_path / "mine.py").write_text(SOURCE)
    return tmp_path / "mine.py"


@pytest.mark.parametrize("name", ["mine.py:length", "mine:length"])
def test_the_function_gets_the_reply_and_the_row(file, name, monkeypatch):
    monkeypatch.chdir(file.parent)
    with Grader(60, name) as grader:
        assert grader.can_judge(QUESTION)
        replies = ["a b", "a", "<think>x y z</think>a b", "<think>a b"]
        assert [grader.judge(QUESTION, r).correct for r in replies] == [True, False, True, False]
    with Grader() as grader, pytest.raises(UserError, match="'q7' has no answer"):
        assert not grader.can_judge(QUESTION)
        grader.judge(QUESTION, "a b")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("row['absent']", r"KeyError: 'absent' at .*mine\.py, line 13"),
        ("sys.exit(3)", "SystemExit"),
        ("os._exit(3)", "status 3"),
        ("None", "returned None"),
        ("'False'", "returned 'False'"),
        ("0.5", r"returned 0\.5"),
        ("9**9**9**9", "did not return within 2 seconds"),
    ],
)
def test_a_failure_is_never_a_wrong_answer(file, code, cause):
    with Grader(2, f"{file}:does") as grader:
        with pytest.raises(UserError, match=rf"mine\.py:does failed on question 'q7'.*{cause}"):
            grader.judge(QUESTION, code)
        assert grader.judge(QUESTION, "1.0").correct


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("{}", "must be FILE.py:NAME"),
        ("absent.py:f", "there is no file"),
        ("no_such_module:f", "ModuleNotFoundError"),
        ("{}:lenght", "nearest is 'length'"),
        ("{}:one_argument", "two arguments"),
    ],
)
def test_a_function_that_cannot_load(file, name, message):
    with Grader(5, name.format(file)) as grader, pytest.raises(UserError, match=message):
        grader.check()


def test_it_judges_the_users_files_and_not_the_named_benchmarks(file, tmp_path):
    own, aime = tmp_path / "own.jsonl", tmp_path / "aime.jsonl"
    own.write_text(json.dumps({"question": "q", "words": 2, "responses": ["a b", "1"]}))
    aime.write_text(json.dumps({"problem": "q", "answer": 1}))
    recipe = Recipe(grader=f"{file}:length", eval={"benchmarks": [str(own), f"aime24={aime}"]})
    with Grader(60, recipe.grader) as grader:
        verdicts = [
            [benchmark.judge(benchmark.items[0], r, grader)["correct"] for r in ("a b", "1")]
            for benchmark in load_benchmarks(recipe)
        ]
    assert verdicts == [[True, False], [False, True]]
    assert grade_file(own, recipe.grader) == {"pass@1": 0.5}
