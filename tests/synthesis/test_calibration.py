import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from motab_train.config.settings import Recipe
from motab_train.methods import METHODS
from motab_train.synthesis.calibration import (
    cell,
    choose,
    grid,
    suggest,
    table,
    why_missed,
)
from motab_train.synthesis.survey import Trace

SAMPLE = [
    Trace([0.9, 0.45, 0.35, 0.8], [0, 0, 0, 0], correct=False),
    Trace([0.25, 0.9], [math.log(2), 0], correct=True),
    Trace([0.9, 0.8], [0, 0], correct=True),
    Trace([0.7], [0], correct=False),
]


def test_a_cell_by_hand():
    fixed, adaptive = cell(SAMPLE, 0.4, alpha=0), cell(SAMPLE, 0.4, alpha=1)
    assert (fixed["backtrack_rate"], adaptive["backtrack_rate"]) == (0.5, 0.25)
    assert (fixed["mean_breach"], fixed["mean_backtrack_depth"]) == (2, 0.5)
    assert fixed["mean_relative_breach"] == (3 / 4 + 1 / 2) / 2
    assert (fixed["precision"], fixed["recall"], fixed["false_alarm_rate"]) == (0.5, 0.5, 0.5)
    assert (adaptive["precision"], adaptive["false_alarm_rate"]) == (1, 0)


def test_the_suggestion_separates_wrong_from_right_or_meets_the_target(monkeypatch):
    monkeypatch.setattr("motab_train.synthesis.calibration.traces", lambda *_: SAMPLE)
    cells = grid(METHODS["motab"], Recipe(), [])
    assert len(cells) == 36 == len(table(cells).splitlines()) - 1
    best, _ = suggest(cells, alpha=1, target=None)
    assert (best["alpha"], best["gamma0"]) == (2, 0.8)  # both wrong answers, and neither right one
    assert suggest(cells, alpha=1, target=0.75)[0]["backtrack_rate"] == 0.75


@given(st.lists(st.integers(1, 999), min_size=1, max_size=40, unique=True), st.floats(0.01, 0.99))
def test_gamma0_meets_the_target_as_nearly_as_the_sample_allows(values, target):
    sample = [Trace([value / 2000], [0.5], None) for value in values]
    gamma0 = choose(sample, 1.0, target, lower=False).gamma0
    rate = sum(value / 2000 < gamma0 * math.exp(-0.5) for value in values) / len(values)
    assert rate == pytest.approx(target, abs=0.5 / len(values) + 1e-9)


def test_alpha_is_lowered_only_as_far_as_the_target_needs():
    """With H = 2, a step of V = 0.5 breaches under gamma0 = 1 once alpha < ln(2) / 2 = 0.35."""
    sample = [Trace([value], [2.0], None) for value in (0.4, 0.5, 0.6, 0.7)]
    choice = choose(sample, 1.0, 0.5)
    assert (choice.alpha, choice.rate) == (0.3, 0.5) and why_missed(sample, choice, 0.5) is None
    assert 0.5 < choice.gamma0 * math.exp(-0.6) < 0.6
    assert choose([Trace([value], [0.1], None) for value in (0.2, 0.8)], 1.0, 0.5).alpha == 1


def test_a_revised_step_breaches_only_where_the_revision_is_needless():
    trace = Trace([0.9, 0.3, 0.8], [0, 0, 0], True, revisions={2: (0.1, 0.0)})
    assert [trace.breach(gamma0, 1) for gamma0 in (0.05, 0.2, 0.5, 0.85)] == [None, 3, None, 3]
    assert trace.breaching_gammas(1) == [(0.8, math.inf), (0.1, 0.3)]


def test_a_target_that_cannot_be_met_has_its_reason():
    wrong = [Trace([0.01 * n], [0], False, forced=True) for n in range(1, 25)]
    sample = wrong + [Trace([0.9], [0], True)] * 6
    choice = choose(sample, 1.0, 0.5)
    assert (choice.rate, choice.rate_by_value) == (0.8, 0.5)
    assert "80% of the answers are wrong" in why_missed(sample, choice, 0.5)
    alike = [Trace([1.0], [0], None)] * 30
    assert "score alike" in why_missed(alike, choose(alike, 1.0, 0.5), 0.5)


def test_between_none_and_all_an_idle_teacher_is_not_suggested():
    assert choose([Trace([0.5], [2.0], None)] * 3, 1.0, 0.5).rate == 1
