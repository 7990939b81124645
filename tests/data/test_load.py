"""Columns, selection and prompts."""

import json
import logging
from collections import Counter

import pytest

from motab_train.config.settings import DataSettings
from motab_train.data import Question, fill_prompt, load_questions
from motab_train.errors import UserError


@pytest.fixture
def load(tmp_path):
    def load(rows, seed=0, **settings):
        path = tmp_path / "rows.jsonl"
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return load_questions(DataSettings(path=str(path), **settings), seed)

    return load


def turn(role, content):
    return {"role": role, "content": content}


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ({"problem": "no", "QUESTION": "q"}, "q"),
        ({"prompt": "no", " Problem ": "q"}, "q"),
        ({"prompt": "no", "input": "q"}, "q"),
        ({"messages": [turn("user", "no")], "prompt": "q"}, "q"),
        ({"input": "1 2", "instruction": "Add."}, "Add.\n\n1 2"),
        ({"input": "", "instruction": "q"}, "q"),
        ({"messages": [turn("user", "q"), turn("assistant", "no")]}, "q"),
        ({"messages": json.dumps([turn("user", "q")])}, "q"),
        ({"prompt": [turn("user", [{"type": "text", "text": "q"}])]}, "q"),
    ],
)
def test_usual_columns(load, row, text):
    assert load([row]) == [Question("0", text)]


def test_the_log_names_the_column_and_those_passed_over(load, caplog):
    load([{"prompt": "p", "problem": "q"}] * 2)
    assert caplog.text.count("the question is 'problem' (not 'prompt'") == 1


def test_named_columns_win(load):
    rows = [{"question": "no", "Frage": "q", "answer": "no", "gold": "a"}]
    assert load(rows, question_column="frage", answer_column="gold") == [Question("0", "q", "a")]


def test_answers_and_ids_are_optional_in_each_row(load):
    rows = [
        {"question": "a"},
        {"question": "b", "answer": 0, "solution": "s", "id": 0},
        {"question": "c", "answer": float("nan"), "solution": "s", "id": 0},
        {"question": "d", "answer": [1, "x"], "id": None},
    ]
    assert load(rows) == [
        Question("0", "a"),
        Question("0", "b", "0", "s"),
        Question("0", "c", "s", "s"),
        Question("3", "d", '[1, "x"]'),
    ]


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ([{"text": "q", "gold": 1}], {}, "Columns found: 'text', 'gold'"),
        ([{"question": "q"}, {"answer": 1}], {}, "line 2 has no question column"),
        ([{"question": "q"}, {"question": " "}], {}, "line 2: the question is empty"),
        ([{"question": {"0": "q"}}], {}, "line 1: 'question' must be text"),
        ([{"question": "\ud83d"}], {}, "line 1: the text holds half"),
        ([{"messages": [turn("user", [{"type": "image"}])]}], {}, "not all text"),
        ([{"frage": "q"}], {"question_column": "frag"}, "Did you mean 'frage'"),
        ([{"question": "q", "gold": 1}], {"answer_column": "gol"}, "Did you mean 'gold'"),
        ([{"question": "q", "kind": 1}], {"where": {"kin": "1"}}, "Did you mean 'kind'"),
        ([{"question": "q", "kind": "math"}], {"where": {"kind": "Math"}}, "such as: 'math'"),
        ([], {}, "has no questions"),
    ],
)
def test_mistakes_name_their_cause(load, rows, settings, message):
    with pytest.raises(UserError, match=message):
        load(rows, **settings)


@pytest.mark.parametrize(
    ("row", "note"),
    [
        ({"question": "\frown"}, "control character"),
        ({"question": "q", "a": 1, "b": 2}, "column 'a' that the models are not shown"),
        ({"question": "q", "hint": "h"}, "column 'hint' that the models are not shown"),
        ({"question": "q", "image_1": "a.png"}, "column 'image_1' that the models are not shown"),
        ({"question": "q", "options": ["a", "b"], "answer": "cat"}, "none of its options"),
    ],
)
def test_text_that_may_be_lost_is_reported(load, caplog, row, note):
    load([row])
    assert note in caplog.text


def test_where_then_distinct_then_limit(load):
    rows = [
        {"question": q, "level": level} for q, level in zip("aabbcd", [1] + [2] * 5, strict=True)
    ]
    questions = load(rows, where={"level": "2"}, distinct=True, limit=3)
    assert questions == [Question("1", "a"), Question("2", "b"), Question("4", "c")]


def test_limit_stops_reading(load):
    assert len(load([{"question": "q"}, "broken"], limit=1)) == 1


def test_sample_is_seeded_uniform_in_order_and_after_limit(load):
    rows = [{"question": str(n)} for n in range(10)]
    draws = [[q.id for q in load(rows, seed, limit=6, sample=3)] for seed in range(300)]
    assert draws[7] == [q.id for q in load(rows, 7, limit=6, sample=3)]
    assert all(draw == sorted(set(draw)) and len(draw) == 3 for draw in draws)
    counts = Counter(name for draw in draws for name in draw)
    assert sorted(counts) == list("012345")
    assert all(120 < count < 180 for count in counts.values())


def test_asking_for_too_many_is_reported(load, caplog):
    with caplog.at_level(logging.WARNING):
        assert len(load([{"question": "q"}], sample=5)) == 1
    assert "data.sample=5, but there are only 1" in caplog.text


def test_prompts_are_filled_in_one_pass():
    question = Question("7", r"{answer} \1 {question}", "{solution}", "s")
    template = r"{question}|{answer}|{solution}|\boxed{} {0}"
    assert fill_prompt(template, question, hints={}) == (
        r"{answer} \1 {question}|{solution}|s|\boxed{} {0}"
    )


def test_only_a_privileged_prompt_reveals_the_answer():
    question = Question("7", "q", "a", "s")
    assert fill_prompt("{question} {answer} {solution}", question) == "q {answer} {solution}"


def test_a_missing_field_names_the_question():
    with pytest.raises(UserError, match=r"question '7'.*has no solution"):
        fill_prompt("{question} {solution}", Question("7", "q", "a"), hints={})


@pytest.mark.parametrize("name", ["aime24.jsonl", "math500.jsonl"])
def test_public_files_are_read_as_written(public_data, name):
    rows = [json.loads(line) for line in (public_data / name).read_bytes().splitlines()]
    questions = load_questions(DataSettings(path=str(public_data / name)))
    assert [(q.question, q.answer, q.solution) for q in questions] == [
        (row["problem"], row["answer"], row.get("solution")) for row in rows
    ]
