"""Signs, units, hedges and the like: the inputs in cases/, and others of the same kinds."""

import re
from pathlib import Path

import pytest

from motab_train.commands.grade import grade_with
from motab_train.data import Question
from motab_train.grading.grader import Grader

pytestmark = pytest.mark.slow
CASES = sorted(Path(__file__).with_name("cases").glob("*.jsonl"))
GASES = "Which gas is noble?\n\n(A) nitrogen\n(B) argon\n(C) oxygen"
SHELLS = "Joan found 70 seashells in 2 days. She gave Sam 43 of them. How many has she left?"


@pytest.fixture(scope="module")
def grader():
    with Grader(seconds=60) as grader:
        yield grader


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_cases(grader, path):
    assert grade_with(grader, path) == {"pass@1": float(path.name.startswith("right"))}


# A line is a gold answer, its right replies and its wrong ones. Two bars part these three, and one
# bar the replies. <<x>> is a box, and a gold that starts with ? has a question.
TABLE = Path(__file__).with_name("cases").joinpath("kinds.txt").read_text(encoding="utf-8")


def rows():
    for line in TABLE.strip().split("\n"):
        line = line.replace("<<70-43=27>>", "\0").replace("<<", r"\boxed{").replace(">>", "}")
        line = line.replace("\0", "<<70-43=27>>").replace(r"\ne ", r"\ ne ").replace(r"\n", "\n")
        gold, right, wrong = line.replace(r"\ ne ", r"\ne ").split(" || ")
        yield pytest.param(gold, right.split(" | "), wrong.split(" | "), id=gold)


@pytest.mark.parametrize(("gold", "right", "wrong"), list(rows()))
def test_kinds(grader, gold, right, wrong):
    asked = (GASES if gold[-1].isalpha() else SHELLS) if gold[0] == "?" else ""
    question = Question("0", asked, gold.removeprefix("?"))
    verdicts = {reply: grader.judge(question, reply) for reply in (*right, *wrong)}
    assert not {r: v for r, v in verdicts.items() if v.correct != (r in right)}


@pytest.mark.parametrize(
    ("gold", "marked", "bare"),
    [("B", "The answer is B. Now", "So it must be (B)."), ("argon", "Answer: argon\nIt", "argon")],
)
def test_letters_and_words_need_a_mark_when_cut_off(grader, gold, marked, bare):
    question = Question("0", GASES, gold)
    assert grader.judge(question, marked, False).correct
    assert grader.judge(question, bare).correct
    assert not grader.judge(question, bare, False).correct


def test_the_manuals_table_is_true(grader):
    page = Path(__file__).parents[2].joinpath("docs/grading.md").read_text(encoding="utf-8")
    table = re.findall(r"^\|[\w ]+\| `(.+)` \| `(.+)` \| `(.+)` \|$", page, re.MULTILINE)
    assert len(table) > 10
    for gold, right, wrong in table:
        for replies, expected in ((right, True), (wrong, False)):
            for reply in replies.split("`, `"):
                assert grader.grade(gold, reply).correct == expected, (gold, reply)
