"""What a backend returns, against plain transformers."""

import itertools
import math
import random

import numpy as np
import pytest

import oracle


def tokens(seed, count):
    return random.Random(seed).choices(range(330), k=count)


def assert_right(model, ids, offsets, scores):
    expected = oracle.scores(model, ids, list(itertools.pairwise(offsets)))
    assert scores.logprobs == pytest.approx([math.log(v) for v, _ in expected], abs=1e-3)
    assert scores.entropies == pytest.approx([h for _, h in expected], abs=1e-3)


def assert_targets(model, ids, start, targets, k):
    """`targets` has a row for each of `ids[start:]`."""
    rows = oracle.logprobs(model, ids)[start - 1 : -1].numpy()
    found = np.frombuffer(targets.logprobs, np.float32).reshape(len(rows), k)
    named = np.frombuffer(targets.ids, np.int32).reshape(len(rows), k)
    np.testing.assert_allclose(found, -np.sort(-rows)[:, :k], atol=1e-3)
    np.testing.assert_allclose(found, np.take_along_axis(rows, named, 1), atol=1e-3)
