"""FlashAttention, Liger and memory. These need no vLLM. None has been run by its authors."""

from importlib.util import find_spec

import pytest
import torch
from transformers import AutoModelForCausalLM

import soft_targets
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


@pytest.mark.parametrize("kind", ["forward_kl", "reverse_kl", "jsd"])
def test_a_soft_loss_equals_plain_pytorch(tmp_path, kind):
    soft_targets.check_in_bfloat16(support.tiny_qwen(tmp_path, **SHAPE), kind, "cuda")


def test_the_peak_memory_of_a_full_pack_is_the_plans(tmp_path):
    output = support.run("peak_memory", tmp_path, 8, 32768, module="rank_programs")
    ratio = float(output.rpartition("of the plan: ")[2].split()[0])
    assert 0.9 <= ratio <= 1.1, output


def test_each_memory_mode_frees_what_it_should_and_trains_alike(tmp_path):
    assert "alike" in support.run("memory_on_gpu", tmp_path, module="rank_programs")
