"""Both backends against a float64 calculation. Triton runs in its interpreter."""

import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import torch

from motab_kernels import resolve_backend, score_chunk, score_steps, torch_backend

INF, NAN = math.inf, math.nan
DTYPES = [torch.float32, torch.bfloat16, torch.float16]
# More than two of the kernel's blocks, and not a multiple of one.
WIDE = 9_001


def reference(logits, targets, offsets, top_k=20):
    """Values, entropies and log-probabilities, straight from their definitions."""
    rows = logits.double().cpu().numpy()
    probabilities = np.exp(rows - rows.max(axis=1, keepdims=True))
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        logprobs = np.log(probabilities[np.arange(len(rows)), targets.tolist()])
    values, entropies = [], []
    for start, end in pairwise(offsets):
        values.append(np.exp(logprobs[start:end].mean()))
        top = np.sort(probabilities[start])[-top_k:]
        top = top[top > 0] / top.sum()
        entropies.append(-(top * np.log(top)).sum())
    return np.array(values), np.array(entropies), logprobs


def assert_scores(scores, logits, targets, offsets, top_k=20):
    values, entropies = scores
    assert values.dtype == entropies.dtype == torch.float32
    expected_values, expected_entropies, _ = reference(logits, targets, offsets, top_k)
    np.testing.assert_allclose(values.cpu(), expected_values, rtol=2e-5, equal_nan=False)
    np.testing.assert_allclose(entropies.cpu(), expected_entropies, atol=1e-5, equal_nan=False)


def random_rows(rows, vocabulary, dtype=torch.float32):
    generator = torch.Generator().manual_seed(vocabulary)
    logits = 3 * torch.randn(rows, vocabulary, generator=generator)
    return logits.to(dtype), torch.randint(vocabulary, (rows,), generator=generator)


def start_interpreter():
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="module")
def interpreter():
    """A process of its own, because Triton settles on interpreting or compiling at import.

    Tensors reach it through shared memory, so strides survive and writes in place are seen here.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, start_interpreter) as pool:
        yield lambda function, *args: pool.submit(function, *args, backend="triton").result()


@pytest.fixture(params=["torch", pytest.param("triton", marks=pytest.mark.slow)])
def run(request):
    if request.param == "triton":
        return request.getfixturevalue("interpreter")
    return lambda function, *args: function(*args, backend="torch")


@pytest.fixture
def check(run):
    def score_and_compare(*args):
        scores = run(score_steps, *args)
        assert_scores(scores, *args)
        return scores

    return score_and_compare


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("vocabulary", [1, 7, 20, 4_096, WIDE])
def test_scores_equal_float64(check, vocabulary, dtype):
    check(*random_rows(6, vocabulary, dtype), [0, 1, 6])


def test_qwen_vocabulary(check):
    check(*random_rows(2, 151_936, torch.bfloat16), [0, 2])


def test_one_token_steps(check):
    check(*random_rows(4, 50), [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    ("vocabulary", "top_k"), [(WIDE, 1), (WIDE, 3), (WIDE, 32), (WIDE, 128), (50, 128)]
)
def test_top_k(check, vocabulary, top_k):
    check(*random_rows(2, vocabulary), [0, 2], top_k)


def test_ties_each_count(check):
    logits = torch.zeros(3, WIDE)
    logits[1, ::300] = 2.0
    logits[2, [5, 6, 5_000, WIDE - 1]] = 2.0
    _, entropies = check(logits, torch.tensor([0, 300, 7]), [0, 1, 2, 3])
    assert entropies[:2].tolist() == pytest.approx([math.log(20)] * 2)


def test_sorted_rows(check):
    rising = torch.linspace(-20, 20, WIDE)
    check(torch.stack([rising, rising.flip(0)]), torch.tensor([WIDE - 1, 0]), [0, 1, 2])


@pytest.mark.parametrize("shift", [-30_000.0, 30_000.0])
def test_large_logits_keep_their_precision(check, shift):
    logits, targets = random_rows(3, WIDE)
    check(logits + shift, targets, [0, 3])


def test_masked_logits(check):
    logits, _ = random_rows(4, WIDE, torch.bfloat16)
    logits[0, :8_500] = -INF
    logits[1, 100:] = -INF
    logits[2, :-3] = -INF
    logits[3, 1:] = -INF
    check(logits, torch.tensor([8_600, 4, WIDE - 1, 0]), [0, 1, 2, 3, 4])


def test_masked_target_has_value_zero(check):
    logits, targets = random_rows(4, 50)
    logits[1, targets[1]] = -INF
    values, _ = check(logits, targets, [0, 2, 4])
    assert values[0] == 0 < values[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("columns", "poison"),
    [(0, NAN), (WIDE - 1, NAN), (0, INF), (WIDE - 1, INF), (slice(None), NAN), (slice(None), -INF)],
)
def test_broken_rows_spoil_their_own_steps_only(run, columns, poison, dtype):
    logits, targets = random_rows(5, WIDE, dtype)
    offsets = [0, 2, 4, 5]
    clean_values, clean_entropies, _ = reference(logits, targets, offsets, top_k=3)
    logits[0, columns] = logits[3, columns] = poison
    values, entropies = run(score_steps, logits, targets, offsets, 3)
    np.testing.assert_allclose(values, [NAN, NAN, clean_values[2]], rtol=2e-5)
    np.testing.assert_allclose(entropies, [NAN, *clean_entropies[1:]], atol=1e-5)


def test_nan_among_masked_logits_is_not_lost(run):
    logits, _ = random_rows(1, WIDE)
    logits[0, :8_500] = -INF
    logits[0, 3] = NAN
    values, entropies = run(score_steps, logits, [0], [0, 1])
    assert values.isnan().all() and entropies.isnan().all()


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[:4, :50],
        lambda x: x[1:9:2, 3::2],
        lambda x: x.T[:4],
        lambda x: x[0].expand(4, -1),
    ],
    ids=["padded", "strided", "transposed", "expanded"],
)
def test_views(check, view):
    logits = view(random_rows(60, 64)[0])
    check(logits, torch.arange(8)[::2], [0, 3, 4])


def score_distant_rows(logits, targets, backend):
    # Pages that are never touched cost no memory.
    distant = torch.empty_strided(logits.shape, (2**30, 1), dtype=logits.dtype).copy_(logits)
    return score_steps(distant, targets, [0, 2, 3], backend=backend)


def test_rows_beyond_32_bit_offsets(run):
    logits, targets = random_rows(3, 50, torch.bfloat16)
    assert_scores(run(score_distant_rows, logits, targets), logits, targets, [0, 2, 3])


@pytest.mark.parametrize("form", [torch.tensor, torch.IntTensor, np.array])
def test_forms_of_indices(check, form):
    logits, targets = random_rows(3, 9)
    check(logits, form(targets.tolist()), form([0, 1, 3]))


def test_no_steps(run):
    values, entropies = run(score_steps, torch.empty(0, 9), [], [0])
    assert values.shape == entropies.shape == (0,)


def test_logits_are_left_alone():
    logits, targets = random_rows(3, 9)
    before = logits.clone()
    values, _ = score_steps(logits.requires_grad_(), targets, [0, 3])
    assert torch.equal(logits, before) and not values.requires_grad


@pytest.mark.parametrize("tile_logits", [10, 100])
def test_steps_straddle_torch_tiles(monkeypatch, tile_logits):
    monkeypatch.setattr(torch_backend, "_TILE_LOGITS", tile_logits)
    arguments = (*random_rows(11, 30), [0, 1, 2, 7, 8, 11])
    assert_scores(score_steps(*arguments), *arguments)


def test_steps_straddle_chunks(run):
    logits, targets = random_rows(9, 50)
    step_ids = torch.tensor([3, 3, 3, 3, 3, 0, 2, 2, 2])
    opens = torch.tensor([1, 0, 0, 0, 0, 1, 1, 0, 0], dtype=torch.bool)
    sums, entropies = torch.full((4,), -1e9, dtype=torch.float64), torch.full((4,), -1.0)
    logprobs = [
        run(score_chunk, logits[rows], targets[rows], step_ids[rows], opens[rows], sums, entropies)
        for rows in (slice(0, 2), slice(2, 4), slice(4, 4), slice(4, 7), slice(7, 9))
    ]
    _, (first, second, third), expected = reference(logits, targets, [0, 5, 6, 9])
    assert all(chunk.dtype == torch.float32 for chunk in logprobs)
    np.testing.assert_allclose(torch.cat(logprobs), expected, atol=1e-5)
    # Beside 1e9, float32 would have lost these sums altogether.
    added = [expected[5], 0, expected[6:].sum(), expected[:5].sum()]
    np.testing.assert_allclose(sums + 1e9, added, atol=1e-4)
    np.testing.assert_allclose(entropies, [second, -1, third, first], atol=1e-5)


def score_with_top(logits, top_k, target_k, backend):
    """Two steps, of which the first is one row."""
    rows, empty = torch.arange(len(logits), device=logits.device), logits.new_empty
    top = tuple(empty(len(rows), target_k, dtype=kind) for kind in (torch.int32, torch.float32))
    sums, entropies = logits.new_zeros(2, dtype=torch.float64), empty(2, dtype=torch.float32)
    score_chunk(logits, rows * 0, rows.clamp(max=1), rows < 2, sums, entropies, top_k, backend, top)
    return ((sums / rows.clamp(max=1).bincount()).exp().float(), entropies), top


def assert_top(result, logits, top_k, target_k):
    scores, (ids, logprobs) = result
    assert_scores(scores, logits, torch.zeros(len(logits), dtype=int), [0, 1, len(logits)], top_k)
    expected = logits.double().cpu().log_softmax(1).numpy()
    padded = np.pad(expected, [(0, 0), (0, target_k)], constant_values=-INF)
    np.testing.assert_allclose(logprobs.cpu(), -np.sort(-padded)[:, :target_k], atol=1e-5)
    for row, row_ids, values in zip(expected, ids.cpu(), logprobs.cpu(), strict=True):
        real = row_ids[values > -INF].tolist()
        assert len(set(real)) == len(real) and not row_ids[len(real) :].any()
        np.testing.assert_allclose(row[real], values[: len(real)], atol=1e-5)


@pytest.mark.parametrize(
    ("vocabulary", "dtype", "top_k", "target_k"),
    [
        (WIDE, torch.bfloat16, 20, 20),
        (WIDE, torch.float32, 20, 3),
        (300, torch.float16, 3, 33),
        (7, torch.float32, 20, 9),
    ],
    ids=str,
)
def test_top_tokens_come_with_the_scores(run, vocabulary, dtype, top_k, target_k):
    logits, _ = random_rows(4, vocabulary, dtype)
    logits[1, -1] = logits[1, 2] = 15  # a tie, and a column that fills no block or group
    logits[2, 2:] = -INF
    logits[3, -25:] = 14  # more ties than places
    assert_top(run(score_with_top, logits, top_k, target_k), logits, top_k, target_k)


@pytest.mark.parametrize("poison", [NAN, INF])
def test_a_broken_row_has_no_top_tokens(run, poison):
    logits, _ = random_rows(3, WIDE)
    logits[2, 77] = poison
    _, (_, logprobs) = run(score_with_top, logits, 2, 2)
    assert logprobs[:2].isfinite().all() and logprobs[2].isnan().all()


@pytest.mark.slow
def test_triton_turns_bad_indices_into_nan(interpreter):
    logits, _ = random_rows(4, 9)
    targets, step_ids = torch.tensor([-1, 9, 0, 0]), torch.tensor([0, 1, -1, 2])
    sums, entropies = torch.zeros(4, dtype=torch.float64), torch.zeros(4)
    opens = torch.ones(4, dtype=torch.bool)
    logprobs = interpreter(score_chunk, logits, targets, step_ids, opens, sums[1:3], entropies[1:3])
    assert logprobs.isnan().all()
    np.testing.assert_array_equal(sums, [0, NAN, NAN, 0])
    assert entropies[0] == entropies[3] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"logits": torch.zeros(3)}, "logits must have shape"),
        ({"logits": torch.zeros(3, 0)}, "logits must have shape"),
        ({"logits": torch.zeros(3, 5, dtype=torch.float64)}, "logits must be float32"),
        ({"targets": [0, 1]}, r"targets must be .* shape \[3\]"),
        ({"targets": [[0, 1, 2]]}, "targets must have one dimension"),
        ({"targets": [0.0, 1.0, 2.0]}, "targets must hold integers"),
        ({"targets": [0, 1, 5]}, "targets must be from 0 to 4"),
        ({"targets": [0, 1, -100]}, "targets must be from 0 to 4"),
        ({"step_offsets": []}, "start at 0 and end at 3"),
        ({"step_offsets": [1, 3]}, "start at 0 and end at 3"),
        ({"step_offsets": [0, 2]}, "start at 0 and end at 3"),
        ({"step_offsets": [0, 1, 1, 3]}, "step 1 is empty"),
        ({"step_offsets": [0, 2, 1, 3]}, "must increase"),
        ({"step_offsets": [0, 1.5, 3]}, "step_offsets must hold integers"),
        ({"top_k": 0}, "top_k must be"),
        ({"top_k": 129}, "top_k must be"),
        ({"top_k": 2.0}, "top_k must be"),
        ({"backend": "cuda"}, "backend must be"),
    ],
)
def test_score_steps_refuses(change, message):
    arguments = {"logits": torch.zeros(3, 5), "targets": [0, 1, 2], "step_offsets": [0, 3]}
    with pytest.raises(ValueError, match=message):
        score_steps(**arguments | change)


@pytest.mark.parametrize(
    "change",
    [
        {"step_ids": torch.zeros(3, dtype=torch.int32)},
        {"opens": torch.zeros(2, dtype=torch.bool)},
        {"opens": torch.zeros(3, dtype=torch.bool, device="meta")},
        {"sums": torch.zeros(2)},
        {"entropies": torch.zeros(1)},
        {"top": (torch.zeros(3, 4), torch.zeros(3, 4))},
        {"top": (torch.zeros(3, 4).int(), torch.zeros(3, 5))},
        {"top": (torch.zeros(3, 129).int(), torch.zeros(3, 129))},
        {"top": (torch.zeros(4, 3).int().T, torch.zeros(3, 4))},
        {"entropies": torch.zeros(4)[::2]},
    ],
)
def test_score_chunk_refuses(change):
    arguments = {
        "logits": torch.zeros(3, 5),
        "targets": torch.zeros(3, dtype=torch.int64),
        "step_ids": torch.zeros(3, dtype=torch.int64),
        "opens": torch.zeros(3, dtype=torch.bool),
        "sums": torch.zeros(2, dtype=torch.float64),
        "entropies": torch.zeros(2),
    }
    with pytest.raises(ValueError, match=next(iter(change))):
        score_chunk(**arguments | change)


def test_resolve_backend(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert resolve_backend("auto", "cpu") == resolve_backend("torch", "cuda") == "torch"
    assert resolve_backend("auto", torch.device("cuda", 1)) == "triton"
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        resolve_backend("triton", "cpu")


@pytest.mark.slow
def test_torch_backend_needs_no_triton():
    program = (
        "import sys; sys.modules['triton'] = None; import motab_kernels, torch; "
        "motab_kernels.score_steps(torch.zeros(1, 2), [0], [0, 1])"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
