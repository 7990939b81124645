"""A gold that is visibly damaged is repaired where it has one reading, and refused otherwise."""

import json

import pytest

from motab_train.commands.grade import grade_file
from motab_train.config.settings import DataSettings
from motab_train.data import load_questions
from motab_train.errors import UserError


@pytest.fixture
def load(tmp_path):
    def load(text, name="rows.jsonl", **data):
        (tmp_path / name).write_text(text)
        return load_questions(DataSettings(path=str(tmp_path / name), **data))

    return load


@pytest.mark.parametrize(
    "latex",
    [
        *(r"\frac{1}{2}", r"3 \times 10^4", r"\boxed{\beta}", r"x \neq 5", r"\text{ yes}"),
        *(r"2\theta", r"\binom{4}{2}", r"\tan x", r"\nu", r"x \ne 0", r"0 \to 1", r"\rho"),
    ],
)
def test_a_backslash_that_was_not_doubled_is_restored(load, latex, caplog):
    [question] = load(f'{{"question": "Why?", "answer": "{latex}"}}')
    assert question.answer == latex and not caplog.text


def test_also_in_a_question_and_its_options(load):
    row = r'{"question": "1 \times 2?", "options": ["2", "\frac12"], "answer": "\frac12"}'
    [question] = load(row)
    assert (question.question, question.answer) == ("1 \\times 2?\n\n(A) 2\n(B) \\frac12", "B")


def test_also_in_a_file_to_grade(tmp_path):
    path = tmp_path / "responses.jsonl"
    path.write_text(r'{"answer": "\text{yes}", "responses": ["The answer is yes."]}')
    assert grade_file(path) == {"pass@1": 1}


@pytest.mark.parametrize("typed", [r"x\ne5", r"v = 3\nu = 4", r"v = 3 \nu = 4", r"\frown"])
def test_one_with_two_readings_is_refused(load, typed):
    with pytest.raises(UserError, match=r"line 1: .*lost backslash"):
        load(f'{{"question": "Why?", "answer": "{typed}"}}')


@pytest.mark.parametrize(
    "text", ["lo = 0\nmid = 1\neq = 2\n\text = 3", "a\tb\r\nc", "First.\nu = 2\nSo 4.", "4\n"]
)
def test_real_line_breaks_and_tabs_stay(load, text):
    [question] = load(json.dumps({"question": text, "answer": text}))
    assert question.question == question.answer == text


@pytest.mark.parametrize(
    ("header", "split", "sound"),
    [
        ("question,answer,", "Pens?,1,200", "Why?,7,"),
        ("question,answer,note", "Halve 7.,3,5,", "Why?,7,"),
        ("question,answer,note", "If so, why?,7,", "Why?,7,"),
        ("question,answer,note", "Where?,(1,a),", "Why?,7,hard"),
        ("question,answer,note", "Pens?,1,200", "Why?,7"),
    ],
)
def test_a_row_that_was_split_at_a_comma_is_refused(load, header, split, sound):
    for line, rows in ((2, [split, sound]), (3, [sound, split])):
        with pytest.raises(UserError, match=f"line {line}: .*double quotes"):
            load("\n".join([header, *rows]), "rows.csv")


@pytest.mark.parametrize(
    "rows", ["A?,5,100\nB?,7,200", "A?,5,100,\nB?,7,,", "A?,5,3\nB?,7", "A?,5,x,\nB?,7,y"]
)
def test_its_harmless_neighbours_are_read(load, rows):
    questions = load(f"question,answer,points\n{rows}", "rows.csv")
    assert [question.answer for question in questions] == ["5", "7"]


@pytest.mark.parametrize("typed", [int, str])
def test_options_that_are_counted_from_one(load, typed):
    def letters(answers, **data):
        rows = ({"question": "Why?", "options": list("wxyz"), "answer": typed(n)} for n in answers)
        return "".join(q.answer for q in load("\n".join(map(json.dumps, rows)), **data))

    assert letters([1, 2, 4]) == "ABD" and letters([1, 2, 0]) == "BCA"
    assert letters([1, 2, 4], limit=2) == "AB"
    with pytest.raises(UserError, match="line 3: the answer 4 fits only from_1"):
        letters([1, 0, 4])
    with pytest.raises(UserError, match=r"from 0 or from 1.*data\.answer_form"):
        letters([1, 2, 3] * 4)
    assert letters([1, 2, 3] * 4, answer_form="from_1") == "ABC" * 4
