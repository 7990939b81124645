import re
from itertools import islice

import pytest

from motab_train.toy import maze, word_problems


def walk(*moves):
    return "".join(f"{move}.\n\n" for move in moves)


@pytest.mark.parametrize(
    ("response", "right"),
    [
        (walk("b1 from a1", "c1 from b1", "c2 from c1"), True),
        (walk("b1 from a1", "c1 from b1", "c2 from c1").strip(), True),
        (walk("a2 from a1", "b2 from a2", "c2 from b2"), False),  # b2 is a wall
        (
            walk("a2 from a1", "b2 from a2", "However,\n\nb1 from a1", "c1 from b1", "c2 from c1"),
            True,
        ),
        (
            walk("a2 from a1", "b1 from a1", "c1 from b1", "c2 from c1"),
            False,
        ),  # back without a revision
        (walk("c1 from a1", "c2 from c1"), False),
        (walk("b1 from a1", "c1 from b1"), False),
        (walk("b1 from a1", "c1 from b1", "c2 from c1") + "c3 from", False),
    ],
)
def test_the_grader_follows_a_walk_through_its_revisions(response, right):
    assert maze.arrives(response, {"question": "From a1 to c2."}) == right


def test_the_students_wrong_turn_is_legal_and_shows_only_later():
    start, goal = (2, 2), (2, 6)  # a wall stands at (2, 5)
    assert maze.student_moves(start, goal) == {(2, 3): 1}
    assert 0 < maze.teacher_moves(start, goal)[2, 3] < 0.1
    assert maze.student_moves((2, 4), goal) == {(2, 5): 1}
    assert (2, 5) not in maze.teacher_moves((2, 4), goal)


def test_the_splits_share_no_question():
    splits = [{row["question"] for row in maze.rows(s)} for s in ("train", "validation", "test")]
    assert sum(map(len, splits)) == len(set.union(*splits)) and min(map(len, splits)) > 300

    def sums(split):
        named = "|".join([*word_problems.NAMES, *word_problems.THINGS])
        problems = islice(word_problems.word_problems(split), 1000)
        return {re.sub(named, "", problem.question) for problem in problems}

    assert not sums("train") & (sums("test") | sums("validation"))


def test_word_problems_have_the_answers_that_their_words_give():
    for problem in islice(word_problems.word_problems("test"), 200):
        text = problem.question
        a, b, c = map(int, re.findall(r"\d+", text))
        if "$" in text:
            answer = a - b * c
        else:
            first = a * b if " of " in text else a + b if "buys" in text else a - b
            answer = first + c if re.search("gets|finds", text) else first - c
        assert problem.answer == answer > 0
