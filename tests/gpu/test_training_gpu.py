"""FlashAttention packing, Liger, and sleep and wake. None of this has been run by its authors."""

import asyncio
from importlib.util import find_spec

import pytest
import torch
from transformers import AutoModelForCausalLM

import support
from motab_train.config.recipe import from_overrides
from motab_train.training import loss
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import Batch

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")]
SHAPE = dict(head_dim=128, hidden_size=256, intermediate_size=512, initializer_range=0.05)


@pytest.mark.parametrize(
    "kernels",
    [Kernels("torch_flash"), Kernels("flash_attn"), Kernels("torch_flash", True)],
    ids=str,
)
def test_a_packs_loss_and_gradient_equal_each_sample_alone_in_float32(tmp_path, kernels):
    if kernels.attention == "flash_attn" and not find_spec("flash_attn"):
        pytest.skip("flash-attn is not installed")
    folder, samples = support.tiny_qwen(tmp_path, **SHAPE), support.random_samples([300, 7, 129])
    reference = AutoModelForCausalLM.from_pretrained(folder).cuda()
    expected = sum(support.plain_loss(reference, sample) for sample in samples)
    expected.backward()
    recipe = from_overrides([f"student.model={folder}"])
    model = PackedModel(recipe, "bfloat16", kernels, torch.device("cuda"))
    assert model.packable  # or a leak between samples would only make it train unpacked
    loss_function = loss.liger_cross_entropy if kernels.liger else loss.cross_entropy
    found = model.cuda().train()(Batch.of_samples(samples, torch.device("cuda")), loss_function)
    found.backward()
    assert found.item() == pytest.approx(expected.item(), rel=0.01)
    for ours, theirs in zip(model.lm.parameters(), reference.parameters(), strict=True):
        assert (ours.grad.float() - theirs.grad).norm() < 0.1 * theirs.grad.norm()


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


def test_each_memory_mode_frees_what_it_should_and_trains_alike(tmp_path):
    assert "alike" in support.run("memory_on_gpu", tmp_path, module="rank_programs")
