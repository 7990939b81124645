"""Packs, optimiser steps and the learning rate, against plain versions of each."""

import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from motab_train.config.settings import TrainSettings
from motab_train.training.epochs import learning_rate
from motab_train.training.packing import best_fit, share_out, steps_for_epochs, steps_for_tokens

LENGTHS = st.lists(st.integers(1, 50), min_size=1, max_size=60)


@given(LENGTHS)
def test_best_fit_equals_a_search_of_every_pack(lengths):
    loads = []
    for length in sorted(lengths, reverse=True):
        fitting = [i for i, load in enumerate(loads) if load + length <= 50]
        if fitting:
            loads[max(fitting, key=loads.__getitem__)] += length
        else:
            loads.append(length)
    packs = best_fit(lengths, 50)
    assert [sum(lengths[i] for i in pack) for pack in packs] == loads
    assert sorted(i for pack in packs for i in pack) == list(range(len(lengths)))


@given(LENGTHS, st.integers(1, 4), st.integers(1, 3), st.integers(1, 7))
def test_every_sample_is_seen_once_an_epoch_on_any_ranks(lengths, ranks, per_pass, size):
    steps = steps_for_epochs(best_fit(lengths, 50), 2, size, "seed")
    passes = [shares for step in steps for shares in share_out(step, lengths, ranks, per_pass, 8)]
    assert all(len(shares) == ranks for shares in passes)
    assert all(sum(lengths[s] for s in own) <= 50 * per_pass for shares in passes for own in shares)
    seen = Counter(sample for shares in passes for own in shares for sample in own)
    assert seen == dict.fromkeys(range(len(lengths)), 2)


def test_packs_of_like_attention_cost_share_a_pass():
    lengths = [1000, 1000, *[250] * 8]
    packs = [[0], [2, 3, 4, 5], [1], [6, 7, 8, 9]]
    assert share_out(packs, lengths, 2, 1, 8) == [[[0], [1]], [[2, 3, 4, 5], [6, 7, 8, 9]]]


@pytest.mark.parametrize("budget", [25, 100, 333])
def test_a_token_budget_cuts_or_repeats_the_round(budget):
    steps = steps_for_tokens([[i] for i in range(10)], [10] * 10, budget, 4, "seed")
    assert sum(map(len, steps)) == math.ceil(budget / 10)


def test_the_schedule_is_transformers_cosine_with_a_floor():
    import torch
    from transformers.optimization import get_cosine_with_min_lr_schedule_with_warmup

    optimiser = torch.optim.SGD([torch.zeros(1)], lr=5e-5)
    theirs = get_cosine_with_min_lr_schedule_with_warmup(optimiser, 10, 200, min_lr=1e-6)
    expected = [5e-5 * theirs.lr_lambdas[0](step) for step in range(201)]
    settings = TrainSettings(learning_rate=5e-5)
    assert [learning_rate(s / 200, settings) for s in range(201)] == pytest.approx(expected)
