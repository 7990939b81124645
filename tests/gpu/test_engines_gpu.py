"""Sleep and wake, and whole runs. These need vLLM. None has been run by its authors."""

import asyncio

import pytest
import torch
from test_training_gpu import SHAPE

import support

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")]


def test_sleep_frees_memory_and_waking_brings_the_new_weights(tmp_path):
    import oracle
    from motab_train.engines.weight_sync import engine_logprobs, push_weights

    old, new = (support.tiny_qwen(tmp_path / str(seed), seed, **SHAPE) for seed in (0, 1))
    engine, ids = support.engine(old, dtype="bfloat16", kv_cache_bytes=2**30), list(range(100))
    awake = torch.cuda.mem_get_info()[0]
    engine.sleep(level=2)
    assert torch.cuda.mem_get_info()[0] - awake > 0.9 * 2**30
    push_weights(engine, ((name, t.cuda()) for name, t in support.weights(new).items()))
    expected = oracle.logprobs(new, ids)[range(99), ids[1:]].numpy()
    assert abs(asyncio.run(engine_logprobs(engine, ids)) - expected).mean() < 0.05


@pytest.mark.parametrize("gpus", [1, 2])
def test_a_whole_run_passes_its_own_checks(tmp_path, gpus):
    """On two GPUs the teacher is tensor-parallel. Both engines sleep and wake in each round."""
    if torch.cuda.device_count() < gpus:
        pytest.skip(f"needs {gpus} GPUs")
    model = support.tiny_qwen(tmp_path / "model", tie_word_embeddings=True, **SHAPE)
    changes = (f"student.model={model}", "teacher.model=self", "train.gradient_checkpointing=true")
    output = support.run(*support.small(tmp_path / "run", *changes), ranks=gpus)
    assert "fused scorer (triton)" in output and "FlashAttention-2" in output and "Liger" in output
