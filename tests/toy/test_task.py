import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from motab_train.errors import UserError
from motab_train.toy import cache, resolve
from motab_train.toy.pretraining import encode, random_model
from motab_train.toy.task import (
    HINT_PROMPT,
    Role,
    problems,
    restart_drill,
    revised_solution,
    student_lesson,
)
from motab_train.toy.tokenizer import build_tokenizer
from toy_answers import solve

QUESTION = "Modulo 10, start with 3 (1) +4 (2) *3 (3) -6."
ONE, TWO, THREE = "Step 1: 3 +4 = 7.\n\n", "Step 2: 7 *3 = 1.\n\n", "Step 3: 1 -6 = 5.\n\n"
ANSWER = "The answer is \\boxed{5}.\n\n"
HOWEVER = "However,\n\n"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MOTAB_CACHE", str(tmp_path))


@pytest.fixture(scope="module")
def tokenizer(tmp_path_factory):
    """Loaded beside a Qwen3 config, which must not swap in Qwen's own tokenizer class."""
    folder, built = tmp_path_factory.mktemp("tokenizer"), build_tokenizer()
    built.save_pretrained(folder)
    random_model(2, 64, built).config.save_pretrained(folder)
    return AutoTokenizer.from_pretrained(folder)


def rows(name):
    return [json.loads(line) for line in Path(resolve(name)).read_text().splitlines()]


def equations(text):
    """Each step's left side, as Python evaluates it, and the result that was written."""
    return [(eval(left), int(right)) for left, right in re.findall(r": (\d .\d) = (\d)", text)]


def some_problems(count=200):
    return list(islice(problems("pretraining"), count))


def test_solve_writes_the_worked_example():
    assert solve(QUESTION) == ONE + TWO + THREE + ANSWER


def test_rows_agree_with_python_arithmetic():
    for row in rows("toy:test"):
        expression, running = re.search(r"with (\d)", row["question"])[1], []
        for operation in re.findall(r"[-+*]\d", row["question"]):
            expression = f"({expression}){operation}"
            running.append(str(eval(expression) % 10))
        assert row["solution"].split()[1::2] == running
        assert row["answer"] == running[-1]
        assert solve(row["question"]).endswith(f"\\boxed{{{running[-1]}}}.\n\n")


def test_splits_are_distinct_and_seeded():
    train, test = ({row["question"] for row in rows(name)} for name in ("toy:train", "toy:test"))
    assert (len(train), len(test), len(train & test)) == (4000, 500, 0)
    assert not (train | test) & {problem.question for problem in some_problems(5000)}
    assert next(problems("test", 1)) == next(problems("test", 1)) != next(problems("test", 2))


def test_the_teacher_sees_each_slip_revised_and_is_not_trained_on_it():
    rng, slips = Random(0), 0
    for problem in some_problems():
        pieces = revised_solution(problem, rng).response
        text = "".join(piece for piece, _ in pieces)
        wrong = [right for left, right in equations(text) if left % 10 != right]
        assert [int(piece) for piece, role in pieces if role == Role.CONTEXT] == wrong
        assert text.count(HOWEVER) == len(wrong)
        for before_revision in text.split(HOWEVER)[:-1]:
            left, right = equations(before_revision)[-1]
            assert left % 10 != right
        slips += len(wrong)
    assert slips > 100


def test_a_drill_never_trains_on_a_needless_revision():
    pieces = restart_drill(next(problems("pretraining")), Random(0)).response
    assert {role for piece, role in pieces if "However" in piece} == {Role.CONTEXT}


def test_the_student_errs_only_below_zero_or_by_following_a_hint():
    rng, errors, hints = Random(0), 0, 0
    for problem in some_problems():
        lesson = student_lesson(problem, rng)
        written = equations("".join(piece for piece, _ in lesson.response))
        if lesson.prompt == problem.question:
            assert all(left < 0 or left % 10 == right for left, right in written)
            errors += sum(left % 10 != right for left, right in written)
        else:
            hint = " ".join(f"({k}) {right}" for k, (_, right) in enumerate(written, 1))
            assert lesson.prompt == HINT_PROMPT.format(question=problem.question, solution=hint)
            hints += 1
    assert errors > 50 and hints > 50


@given(text=st.text())
def test_any_text_round_trips(tokenizer, text):
    assert tokenizer.decode(tokenizer.encode(text + ONE + text)) == text + ONE + text


def test_a_step_is_five_tokens_and_a_revision_one(tokenizer):
    pieces = [tokenizer.decode([token]) for token in tokenizer.encode(HOWEVER + ONE)]
    assert pieces == [HOWEVER, "Step 1:", " 3", " +4 =", " 7", ".\n\n"]
    assert tokenizer.pad_token_id == tokenizer.eos_token_id == len(tokenizer) - 1


@pytest.mark.parametrize("write", [restart_drill, revised_solution, student_lesson])
def test_pretraining_sees_the_tokens_of_the_whole_conversation(tokenizer, write):
    rng = Random(0)
    for problem in some_problems(20):
        lesson = write(problem, rng)
        messages = [
            {"role": "user", "content": lesson.prompt},
            {"role": "assistant", "content": "".join(piece for piece, _ in lesson.response)},
        ]
        whole = tokenizer.encode(tokenizer.apply_chat_template(messages, tokenize=False))
        assert encode([lesson], tokenizer).token_ids[0].tolist() == whole


def test_resolve_passes_other_names_through_and_refuses_unknown_toys():
    assert resolve("Qwen/Qwen3-4B") == "Qwen/Qwen3-4B"
    with pytest.raises(UserError, match="Did you mean 'toy:teacher'"):
        resolve("toy:teachr")


def test_the_cache_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache.cache_folder().parent == tmp_path
    monkeypatch.delenv("MOTAB_CACHE")
    assert cache.cache_folder().parent == tmp_path / "xdg/motab-train"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache.cache_folder().parent == tmp_path / "home/.cache/motab-train"


def test_an_unusable_cache_names_the_fix(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MOTAB_CACHE", str(tmp_path / "file"))
    with pytest.raises(UserError, match="Set MOTAB_CACHE"):
        resolve("toy:test")


def test_two_callers_at_once_build_once(monkeypatch):
    built = []

    def slow_build(name, path):
        built.append(name)
        time.sleep(0.2)
        path.write_text("whole")

    monkeypatch.setattr(cache, "build", slow_build)
    with ThreadPoolExecutor(2) as pool:
        texts = list(pool.map(lambda name: Path(resolve(name)).read_text(), ["toy:test"] * 2))
    assert (built, texts) == (["toy:test"], ["whole", "whole"])


def test_questions_need_no_torch():
    code = "import sys, motab_train.toy as t; t.resolve('toy:test'); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
