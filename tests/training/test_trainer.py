"""Real ZeRO-3 on one rank and on two, against a plain PyTorch loop."""

import copy
import json

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import support

pytestmark = pytest.mark.slow


def plain_training(model):
    """The rows of each step, and each trained parameter's state after the second."""
    from rank_programs import LENGTHS, RATES, STEPS

    samples = support.random_samples(LENGTHS)
    trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
    groups = [
        {"params": [p for name, p in trained.items() if "norm" not in name], "weight_decay": 0.1},
        {"params": [p for name, p in trained.items() if "norm" in name], "weight_decay": 0},
    ]
    adam = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-8)
    rows = []
    for packs, rate in zip(STEPS, RATES, strict=True):
        chosen = [samples[i] for pack in packs for i in pack]
        tokens = sum(end - start for sample in chosen for start, end in sample.loss_spans)
        mean = sum(support.plain_loss(model, sample) for sample in chosen) / tokens
        adam.zero_grad()
        mean.backward()
        norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for group in adam.param_groups:
            group["lr"] = rate
        adam.step()
        rows.append([mean.item(), norm.item(), rate])
        if len(rows) == 2:
            states = copy.deepcopy({n: {"weight": p, **adam.state[p]} for n, p in trained.items()})
    return rows, states


def assert_like(result, rows, model):
    keys = ("train/loss", "train/grad_norm", "train/learning_rate")
    for found, expected in zip(result["rows"], rows[-len(result["rows"]) :], strict=True):
        assert [found[key] for key in keys] == pytest.approx(expected, rel=2e-4)
    for name, tensor in model.named_parameters():
        assert (result["weights"][name] - tensor).abs().mean() < 1e-6


def assert_identical(result, other):
    assert result["logprobs"] == other["logprobs"]
    torch.testing.assert_close(result["weights"], other["weights"], rtol=0, atol=0)


def assert_checkpoint(folder, states):
    """Format 1: a file for each trained parameter, with three flat float32 tensors."""
    files = {path.stem: load_file(path) for path in folder.glob("checkpoints/*/*.safetensors")}
    assert files.keys() == states.keys()
    for name, state in states.items():
        expected = {key: state[key].flatten() for key in ("weight", "exp_avg", "exp_avg_sq")}
        torch.testing.assert_close(files[name], expected, rtol=1e-2, atol=1e-4)


def test_any_ranks_any_memory_mode_and_any_resume_give_the_plain_loop(tmp_path):
    from peft import LoraConfig, get_peft_model

    # An odd width makes the last shard of a parameter a padded one.
    model = support.tiny_qwen(tmp_path / "model", hidden_size=33, tie_word_embeddings=True)
    one, two = tmp_path / "one", tmp_path / "two"
    one.mkdir()
    two.mkdir()
    saved = {"ACCELERATE_CONFIG_DS_FIELDS": "zero_stage", "ACCELERATE_DEEPSPEED_ZERO_STAGE": "2"}
    support.run("steps", model, one, module="rank_programs", **saved)
    support.run("steps", model, two, one, module="rank_programs", ranks=2)
    single, double = (torch.load(folder / "result.pt") for folder in (one, two))

    plain = AutoModelForCausalLM.from_pretrained(model)
    rows, states = plain_training(plain)
    assert double["fresh"]["shards"] < 0.51 * single["fresh"]["shards"]
    for result in (single["fresh"], double["fresh"], double["resumed"], double["optimizer"]):
        assert_like(result, rows, plain)
    assert_checkpoint(two / "fresh", states)
    assert_checkpoint(two / "optimizer", states)
    assert_identical(double["optimizer resumed"], double["optimizer"])

    # Of these three, the first was neither rehearsed nor parked.
    assert_identical(double["bfloat16 park"], double["bfloat16"])
    assert_identical(double["bfloat16 resumed"], double["bfloat16"])
    assert_identical(single["park"], single["fresh"])
    assert double["bfloat16"]["state_bytes"] == 16 * double["bfloat16"]["shards"]
    assert double["bfloat16 park"]["state_bytes"] == 0

    config = LoraConfig(r=3, lora_alpha=12, target_modules="all-linear")
    adapted = get_peft_model(AutoModelForCausalLM.from_pretrained(model), config)
    for name, parameter in adapted.get_base_model().named_parameters():
        parameter.data.copy_(single["lora"]["start"][name])
    rows, states = plain_training(adapted.get_base_model())
    merged = adapted.merge_and_unload()
    for result in (single["lora"], single["lora optimizer"], double["lora"]):
        assert_like(result, rows, merged)
    assert_checkpoint(two / "lora", states)
    assert_identical(double["lora resumed"], double["lora"])
    assert double["lora resumed"]["frozen_bytes"] == 0 < double["lora"]["frozen_bytes"]
    assert single["lora optimizer"]["frozen_bytes"] == 0

    # The last trainers of a process give what its first ones gave.
    for results in (single, double):
        assert_identical(results["fresh again"], results["fresh"])
        assert_identical(results["lora again"], results["lora"])


def test_each_of_the_trainers_own_checks_can_stop_it(tmp_path):
    assert "guarded" in support.run("guards", tmp_path, module="rank_programs")


def test_weight_sync_wakes_in_order_and_tells_stale_from_fresh(tmp_path):
    support.run("sync", tmp_path, module="rank_programs")
    outcomes = json.loads((tmp_path / "result.json").read_text())
    assert len(outcomes) == 3
    for outcome in outcomes.values():
        assert outcome["gap"] < 0.5  # of the limit
        order = ["sleep 2", "wake ['weights']", "load", "reset", "wake ['kv_cache']"]
        assert outcome["calls"] == order
