from itertools import combinations
from statistics import fmean

import pytest

from motab_train.evaluation.scoring import interval, pass_at_k, pass_rates


@pytest.mark.parametrize("k", [1, 4, 8])
def test_pass_at_k_is_the_share_of_subsets_with_a_correct_sample(k):
    for correct in range(11):
        samples = [True] * correct + [False] * (10 - correct)
        expected = fmean(any(subset) for subset in combinations(samples, k))
        assert pass_at_k(10, correct, k) == pytest.approx(expected)


def test_questions_weigh_the_same_and_the_shortest_list_limits_k():
    rates = pass_rates([[True] + [False] * 7, [True] * 4])
    assert rates == pytest.approx({"pass@1": (1 / 8 + 1) / 2, "pass@4": (1 / 2 + 1) / 2})


@pytest.mark.parametrize(("rate", "questions"), [(0.5, 30), (0.1, 198), (0.93, 500)])
def test_interval_ends_are_where_the_score_test_just_rejects(rate, questions):
    scores = [(rate - p) / (p * (1 - p) / questions) ** 0.5 for p in interval(rate, questions)]
    assert scores == pytest.approx([1.959964, -1.959964])


def test_interval_keeps_its_width_at_the_extremes():
    width = 3.841459 / (30 + 3.841459)
    assert interval(0, 30) == (0, pytest.approx(width))
    assert interval(1, 30) == (pytest.approx(1 - width), 1)
