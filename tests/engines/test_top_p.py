"""The faster top-p of CPU engines."""

import pytest
import torch

from motab_train.engines.worker import _top_p

pytestmark = pytest.mark.slow


def test_it_keeps_the_tokens_that_vllm_keeps():
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

    logits = 4 * torch.randn(64, 500, generator=torch.Generator().manual_seed(0))
    logits[:, -7:] = -torch.inf
    p = torch.tensor([1e-9, 0.5, 0.95, 1.0]).repeat(16)
    expected = apply_top_k_top_p_pytorch(logits.clone(), None, p)
    assert torch.equal(_top_p(logits, None, p), expected)
