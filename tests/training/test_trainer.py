"""Real ZeRO-3 on one rank and on two, against a plain PyTorch loop."""

import json

import pytest
import torch
from transformers import AutoModelForCausalLM

import support

pytestmark = pytest.mark.slow


def plain_training(folder):
    from rank_programs import LENGTHS, RATES, STEPS

    model, samples = AutoModelForCausalLM.from_pretrained(folder), support.random_samples(LENGTHS)
    groups = [
        {"params": [p for n, p in model.named_parameters() if ("norm" in n) == norm], **decay}
        for norm, decay in ((False, {"weight_decay": 0.1}), (True, {"weight_decay": 0}))
    ]
    adam, rows = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-8), []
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
    return rows, dict(model.named_parameters())


def test_any_ranks_and_any_resume_give_the_plain_loop(tmp_path):
    # An odd width makes the last shard of a parameter a padded one.
    model = support.tiny_qwen(tmp_path / "model", hidden_size=33, tie_word_embeddings=True)
    one, two = tmp_path / "one", tmp_path / "two"
    one.mkdir(), two.mkdir()
    saved = {"ACCELERATE_CONFIG_DS_FIELDS": "zero_stage", "ACCELERATE_DEEPSPEED_ZERO_STAGE": "2"}
    support.run("steps", model, one, module="rank_programs", **saved)
    support.run("steps", model, two, one, module="rank_programs", ranks=2)
    rows, weights = plain_training(model)
    single, double = (torch.load(folder / "result.pt") for folder in (one, two))
    assert double["fresh"]["shards"] < 0.51 * single["fresh"]["shards"]
    for result in (single["fresh"], double["fresh"], double["resumed"]):
        keys = ("train/loss", "train/grad_norm", "train/learning_rate")
        for found, expected in zip(result["rows"], rows[-len(result["rows"]) :], strict=True):
            assert [found[key] for key in keys] == pytest.approx(expected, rel=2e-4)
        for name, tensor in weights.items():
            assert (result["weights"][name] - tensor).abs().mean() < 1e-6


def test_leaking_attention_and_non_finite_steps_stop_the_trainer(tmp_path):
    assert "guarded" in support.run("guards", tmp_path, module="rank_programs")


def test_weight_sync_wakes_in_order_and_tells_stale_from_fresh(tmp_path):
    support.run("sync", tmp_path, module="rank_programs")
    outcomes = json.loads((tmp_path / "result.json").read_text())
    assert len(outcomes) == 3
    for outcome in outcomes.values():
        assert outcome["gap"] < 0.5  # of the limit
        order = ["sleep 2", "wake ['weights']", "load", "reset", "wake ['kv_cache']"]
        assert outcome["calls"] == order
