"""Soft targets and split packs on real ranks, and what only a GPU-sized run would reach."""

import subprocess
import sys

import pytest
from transformers import AutoConfig

import family_models
import support
from motab_train.errors import UserError
from motab_train.training.sequence_parallel import check_split


def passes(checks, folder, *args, **options):
    return "passed" in support.run(checks, folder, *args, module="split_programs", **options)


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "checks"), [(1, "losses"), (2, "losses,splits")])
def test_each_loss_packed_unpacked_or_split_gives_the_plain_loop(tmp_path, ranks, checks):
    assert passes(checks, tmp_path, ranks=ranks)


@pytest.mark.long
def test_four_ranks_as_two_groups_or_as_one_give_the_plain_loop(tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=4"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={support.free_port()}"]
    command = [*launch, "-m", "split_programs", "splits", tmp_path]
    subprocess.run(command, env=support.environment(), timeout=900, check=True)


@pytest.mark.long
def test_zero3_releases_and_prefetches_and_the_result_is_the_plain_loops(tmp_path):
    assert passes("thresholds", tmp_path, ranks=2, TRITON_INTERPRET="1")


@pytest.mark.long
def test_an_engine_compiles_through_zero3s_linear_and_would_not_if_it_were_opaque(tmp_path):
    # vLLM's CPU platform then traces the model as on a GPU, but generates no code.
    settings = dict(VLLM_CPU_CI_ENV="1", VLLM_CACHE_ROOT=str(tmp_path), VLLM_USE_AOT_COMPILE="0")
    assert passes("compiled_engine", tmp_path, **settings)
    output = support.run(
        "compiled_engine", tmp_path, "fault", module="split_programs", status=1, **settings
    )
    assert "torch._dynamo.exc.Unsupported" in output and "default_unquantized_gemm" in output


@pytest.mark.parametrize(
    ("model_type", "settings", "ranks", "size", "message"),
    [
        ("qwen3", dict(num_attention_heads=32, num_key_value_heads=8), 16, 3, "1, 2, 4, 8, 16"),
        ("qwen2", dict(num_attention_heads=28, num_key_value_heads=4), 8, 8, "work: 1, 2, 4"),
        ("qwen3", dict(num_attention_heads=12, num_key_value_heads=3), 12, 2, "work: 1, 3, 6, 12"),
        ("gpt2", {}, 1, 2, "work: 1"),
        ("qwen3_5", {}, 2, 2, "linear_attention layers.*sequence_parallel=1 works"),
        ("phi3", family_models.SHAPE | family_models.PHI, 2, 2, "LongRoPE.*works"),
        ("gemma2", {}, 2, 2, "soft caps.*works"),
    ],
)
def test_a_split_that_cannot_work_is_refused_from_the_config(
    model_type, settings, ranks, size, message
):
    config = AutoConfig.for_model(model_type, **settings | {"pad_token_id": 0})
    check_split(config, ranks, 1)
    with pytest.raises(UserError, match=rf"{message}\.$"):
        check_split(config, ranks, size)
