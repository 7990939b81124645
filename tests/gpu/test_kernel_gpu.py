"""The compiled kernel on a real GPU, at Qwen's vocabulary."""

import math

import pytest
import torch
from test_kernel import DTYPES, assert_scores, assert_top, random_rows, score_with_top

from motab_kernels import score_chunk, score_steps

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
]

VOCABULARY = 151_936


@pytest.mark.parametrize("backend", ["triton", "torch"])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    ("columns", "top_k"), [(VOCABULARY, 20), (VOCABULARY, 1), (151_669, 128), (7, 20)]
)
def test_scores_equal_float64(columns, top_k, dtype, backend):
    logits, targets = random_rows(70, VOCABULARY, dtype)
    logits[1, : columns // 2] = -math.inf
    logits[2] = 0
    arguments = (logits.cuda()[:, :columns], targets.cuda() % columns, [0, 1, 2, 3, 70], top_k)
    assert_scores(score_steps(*arguments, backend=backend), *arguments)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(("top_k", "target_k"), [(20, 20), (20, 1), (3, 128)])
def test_top_tokens_come_with_the_scores(top_k, target_k, dtype):
    logits, _ = random_rows(70, VOCABULARY, dtype)
    logits[1, 5:] = -math.inf
    logits[2] = 0
    assert_top(score_with_top(logits.cuda(), top_k, target_k, "triton"), logits, top_k, target_k)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_broken_rows_spoil_their_own_steps_only(poison):
    logits, targets = random_rows(5, VOCABULARY, torch.bfloat16)
    logits[0, 0] = logits[3, -1] = poison
    values, entropies = score_steps(logits.cuda(), targets, [0, 2, 4, 5], backend="triton")
    assert values.isnan().tolist() == [True, True, False]
    assert entropies.isnan().tolist() == [True, False, False]


def test_rows_beyond_32_bit_offsets():
    rows, step_rows = 14_400, 16
    assert (rows - step_rows) * VOCABULARY > 2**31
    generator = torch.Generator("cuda").manual_seed(0)
    logits = torch.empty(rows, VOCABULARY, dtype=torch.bfloat16, device="cuda")
    logits.normal_(std=3, generator=generator)
    targets = torch.randint(VOCABULARY, (rows,), device="cuda", generator=generator)
    offsets = list(range(0, rows + 1, step_rows))

    values, entropies = score_steps(logits, targets, offsets, backend="triton")

    last = (logits[-step_rows:], targets[-step_rows:], [0, step_rows])
    assert_scores((values[-1:], entropies[-1:]), *last)
    torch_values, torch_entropies = score_steps(logits, targets, offsets, backend="torch")
    torch.testing.assert_close(values, torch_values, rtol=1e-4, atol=0)
    torch.testing.assert_close(entropies, torch_entropies, rtol=0, atol=1e-4)


def test_a_chunk_does_not_wait_for_the_gpu():
    logits, targets = (tensor.cuda() for tensor in random_rows(8, VOCABULARY, torch.bfloat16))
    rows = torch.arange(8, device="cuda")
    sums = torch.zeros(2, dtype=torch.float64, device="cuda")
    entropies = torch.zeros(2, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        score_chunk(logits, targets, rows // 4, rows % 4 == 0, sums, entropies)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_scores(((sums / 4).exp().float(), entropies), logits, targets, [0, 4, 8])
