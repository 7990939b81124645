"""The interval over seeds and questions, and Holm's correction.

`python tests/study/test_intervals.py` prints the manual's shares of false alarms.
"""

import math

import numpy as np
import pytest

from motab_train.study.intervals import MOST_SEEDS, estimate, holm, student_quantile


@pytest.mark.parametrize(
    ("freedom", "t"),
    # One and two degrees of freedom have closed forms; the rest are from the printed tables.
    [
        (1, math.tan(0.475 * math.pi)),
        (2, 0.95 * math.sqrt(2 / (1 - 0.95**2))),
        (4, 2.7764),
        (9, 2.2622),
        (100, 1.9840),
        (10**6, 1.9600),
    ],
)
def test_the_quantile_is_students(freedom, t):
    assert student_quantile(0.975, freedom) == pytest.approx(t, abs=1e-4)


def central_mass(t, freedom):
    """By integrating Student's density, with t = sinh(u) for its long tails."""
    u = np.linspace(0, math.asinh(t), 20001)
    peak = math.gamma((freedom + 1) / 2) / math.gamma(freedom / 2) / math.sqrt(freedom * math.pi)
    density = peak * (1 + np.sinh(u) ** 2 / freedom) ** (-(freedom + 1) / 2)
    return 2 * np.trapezoid(density * np.cosh(u), u)


@pytest.mark.parametrize("freedom", [1 / 3, 0.9, 2.5, 37.2])
def test_the_degrees_of_freedom_need_not_be_whole(freedom):
    assert central_mass(student_quantile(0.975, freedom), freedom) == pytest.approx(0.95)


@pytest.mark.parametrize(
    ("table", "of_seeds", "of_questions", "residual"),
    # Worked by hand. In the second, both variances of means are 0, and the residual stands in.
    [
        ([[1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]], 1 / 48, 5 / 108, 5 / 432),
        ([[1, 0, 1, 0], [0, 1, 0, 1]], 1 / 12, 1 / 12, 1 / 12),
    ],
)
def test_the_formula(table, of_seeds, of_questions, residual):
    seeds, questions = len(table) - 1, len(table[0]) - 1
    variance = of_seeds + of_questions - residual
    spread = of_seeds**2 / seeds + of_questions**2 / questions + residual**2 / seeds / questions
    freedom = variance**2 / spread
    found = estimate([np.array(table, float)])
    low, high = found.interval(-math.inf, math.inf)
    assert (low + high) / 2 == pytest.approx(0.5)
    assert central_mass((high - 0.5) / math.sqrt(variance), freedom) == pytest.approx(0.95)
    assert found.p_value() == pytest.approx(1 - central_mass(0.5 / math.sqrt(variance), freedom))
    assert low < 0 and found.interval(0, 1) == (0, 1)


def test_one_seed_or_one_question_gives_no_interval():
    assert estimate([np.eye(1, 5)]) is None and estimate([np.eye(5, 1)]) is None


def equal_arms(random, seeds, questions, samples, by_question, by_seed):
    """The differences of two methods that are equal over all questions, though not on each."""
    ease = random.normal(0, 1.5, questions)
    arms = []
    for _ in range(2):
        logits = ease + random.normal(0, by_question, questions)
        logits = logits + random.normal(0, by_seed, (seeds, 1))
        arms.append(random.binomial(samples, 1 / (1 + np.exp(-logits))) / samples)
    return arms[1] - arms[0]


# Seeds, questions, samples, the spread of an arm's logit by question and by seed, and the share
# of false alarms that an interval over seeds alone must exceed.
CASES = [
    (3, 100, 1, 0.0, 0.0, 0.0),
    (3, 100, 1, 0.0, 0.5, 0.0),
    (3, 300, 1, 2.0, 0.1, 0.08),
    (5, 30, 8, 1.0, 0.1, 0.3),
    (5, 300, 1, 2.0, 0.0, 0.2),
    (10, 100, 1, 2.0, 0.1, 0.3),
]
T = {3: 4.3027, 5: 2.7764, 10: 2.2622}


def false_alarms(case, studies):
    """The shares of studies whose interval misses zero: ours, and one over seeds alone."""
    seeds, questions, samples, by_question, by_seed, _ = case
    random = np.random.default_rng(0)
    ours = theirs = 0
    for _ in range(studies):
        table = equal_arms(random, seeds, questions, samples, by_question, by_seed)
        low, high = estimate([table]).interval(-1, 1)
        ours += not low <= 0 <= high
        means = table.mean(axis=1)
        theirs += abs(means.mean()) > T[seeds] * means.std(ddof=1) / math.sqrt(seeds)
    return ours / studies, theirs / studies


@pytest.mark.parametrize("case", CASES)
def test_equal_methods_are_seldom_called_different(case):
    ours, over_seeds_alone = false_alarms(case, 400)
    assert ours <= 0.075  # 5%, and a little over two standard errors
    assert over_seeds_alone > case[-1]
    if case[-1]:
        assert ours >= 0.01  # nor is it needlessly wide


def test_the_mean_of_benchmarks_is_covered_though_they_share_their_seeds():
    random = np.random.default_rng(0)
    misses = 0
    for _ in range(600):
        by_seed = random.normal(0, 0.05, (5, 1))
        tables = [
            0.1 + by_seed + random.normal(0, 0.3, size) + random.normal(0, 0.3, (5, size))
            for size in (30, 200, 500)
        ]
        low, high = estimate(tables).interval(-1, 1)
        misses += not low <= 0.1 <= high
    assert 0.025 <= misses / 600 <= 0.075


@pytest.mark.parametrize(
    ("p_values", "shown"),
    [
        ([0.04], [True]),
        ([0.04, 0.03], [False, False]),
        ([0.04, 0.02], [True, True]),  # which Bonferroni's correction would not give
        ([0.045, 0.001, 0.03], [False, True, False]),
    ],
)
def test_holm(p_values, shown):
    assert holm(p_values) == shown


@pytest.mark.parametrize(
    ("effect", "seeds"), [(1, 10), (0.8, 15), (0.5, 34), (0.2, MOST_SEEDS + 1)]
)
def test_where_only_seeds_vary_the_seeds_needed_are_those_of_the_power_tables(effect, seeds):
    table = effect + np.array([[-1.0], [0], [1]]) + np.zeros(50)
    assert estimate([table]).seeds_needed(0.05) == seeds


def test_no_number_of_seeds_makes_up_for_too_few_questions():
    table = 0.2 + np.array([[-0.1], [0], [0.1]]) + np.array([-1, 1] * 10)
    assert estimate([table]).seeds_needed(0.05) == math.inf


if __name__ == "__main__":
    for case in CASES:
        print(case[:-1], "{:.1%} against {:.1%}".format(*false_alarms(case, 5000)))
