"""Packed losses and gradients against each sample run alone through plain transformers."""

import random
import sys
from functools import partial

import numpy as np
import pytest
import torch
from transformers import (
    AttentionInterface,
    AutoConfig,
    AutoModelForCausalLM,
    GPT2Config,
    GPT2LMHeadModel,
)

import family_models
import support
from motab_train.config.recipe import from_overrides
from motab_train.errors import UserError
from motab_train.store.targets import Targets
from motab_train.training import attention, loss
from motab_train.training.divergences import renormalised_reverse_kl
from motab_train.training.kernels import Kernels, choose_kernels, fit_kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import Batch

CPU = torch.device("cpu")


@pytest.fixture(params=["untied", "tied", "sliding", "gpt2", "scaled", "window in the mask"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(loss, "LOSS_LOGITS", 332 * 7)
    monkeypatch.setattr(attention, "QUERY_BLOCK", 7)
    if request.param == "scaled":
        text = family_models.GRANITE | {"vocab_size": 332}
        return family_models.save(family_models.Family("granite", "granite", text), tmp_path)
    if request.param == "window in the mask":
        text = family_models.EXPERTS | family_models.WINDOWED | {"use_sliding_window": True}
        text |= {"shared_expert_intermediate_size": 32, "vocab_size": 332}
        return family_models.save(family_models.Family("qwen2.5", "qwen2_moe", text), tmp_path)
    if request.param == "gpt2":
        config = GPT2Config(vocab_size=332, n_embd=32, n_layer=2, n_head=2, initializer_range=0.15)
        GPT2LMHeadModel(config).save_pretrained(tmp_path)
        return str(tmp_path)
    sliding = dict(use_sliding_window=True, sliding_window=6, max_window_layers=1)
    config = sliding if request.param == "sliding" else {}
    return support.tiny_qwen(tmp_path, tie_word_embeddings=request.param == "tied", **config)


def packed(folder, attention="sdpa"):
    recipe = from_overrides([f"student.model={folder}"])
    model = PackedModel(recipe, "float32", Kernels(attention), CPU).train()
    assert model.packable  # or a leak between samples would only make it train unpacked
    return model


def assert_same_gradients(model, reference):
    expected = dict(reference.named_parameters())
    for name, parameter in model.lm.named_parameters():
        torch.testing.assert_close(parameter.grad, expected[name].grad, atol=2e-4, rtol=1e-3)


def test_cross_entropy(folder):
    samples = support.random_samples([30, 5, 17, 41])
    model, reference = packed(folder), AutoModelForCausalLM.from_pretrained(folder).eval()
    ours = model(Batch.of_samples(samples, CPU), loss.cross_entropy)
    theirs = sum(support.plain_loss(reference, sample) for sample in samples)
    (ours / 3).backward()
    (theirs / 3).backward()
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    assert_same_gradients(model, reference)


def test_a_leak_between_samples_would_fail_these_tests(tmp_path, monkeypatch):
    def leaky(*args, cu_seq_lens_q, **kwargs):
        return attention.attend_per_sample(*args, cu_seq_lens_q=cu_seq_lens_q[[0, -1]], **kwargs)

    name = attention.IMPLEMENTATIONS["sdpa"]
    monkeypatch.setitem(AttentionInterface._global_mapping, name, leaky)
    with pytest.raises(AssertionError, match="packable"):
        test_cross_entropy(support.tiny_qwen(tmp_path))


def test_linear_attention_without_its_kernels_says_what_to_install(tmp_path, caplog, monkeypatch):
    monkeypatch.setitem(sys.modules, "fla.ops.gated_delta_rule", None)
    for name, said in (("qwen3", False), ("qwen3.5", True)):
        folder = family_models.save(family_models.FAMILIES[name], tmp_path / name)
        PackedModel(from_overrides([f"student.model={folder}"]), "float32", Kernels(), CPU)
        warnings = [r.getMessage() for r in caplog.records if r.name.startswith("motab_train")]
        assert any("pip install flash-linear-attention" in line for line in warnings) == said


def test_a_gpu_older_than_ampere_gets_neither_flash_attention_nor_liger(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    chosen = choose_kernels(from_overrides([]).train, True, "bfloat16")
    assert chosen.liger and "flash" in chosen.attention
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (7, 5))
    assert choose_kernels(from_overrides([]).train, True, "bfloat16") == Kernels("sdpa", False)
    with pytest.raises(UserError, match="compute capability 8"):
        choose_kernels(
            from_overrides(["train.attention=flash_attention_2"]).train, True, "bfloat16"
        )


def test_the_flash_only_variant_gives_the_same_loss(tmp_path):
    folder = support.tiny_qwen(tmp_path)
    batch = Batch.of_samples(support.random_samples([9, 20]), CPU)
    plain = packed(folder, "sdpa")(batch, loss.cross_entropy)
    flash = packed(folder, "torch_flash")(batch, loss.cross_entropy)
    assert flash.item() == pytest.approx(plain.item())


def test_reverse_kl(folder):
    samples = support.random_samples([30, 12])
    model, reference = packed(folder), AutoModelForCausalLM.from_pretrained(folder).eval()
    theirs = 0
    targets = []
    for sample in samples:
        rows = [i - 1 for start, end in sample.loss_spans for i in range(start, end)]
        draw = random.Random(0)
        ids = torch.tensor([[*draw.sample(range(332), 7), 400] for _ in rows])  # 400: too large
        teacher = torch.randn(len(rows), 8).log_softmax(-1)
        mask = np.isin(np.arange(len(sample.token_ids)) - 1, rows)
        targets.append(Targets(mask, ids.int().numpy(), teacher.numpy()))
        logits = reference(torch.tensor([sample.token_ids])).logits[0, rows].gather(1, ids[:, :7])
        p, q = (torch.distributions.Categorical(logits=x) for x in (logits, teacher[:, :7]))
        theirs += torch.distributions.kl_divergence(p, q).sum()
    loss_function = partial(loss.soft_loss, divergence=renormalised_reverse_kl)
    ours = model(Batch.of_samples(samples, CPU, targets), loss_function)
    ours.backward()
    theirs.backward()
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    assert_same_gradients(model, reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model_type", "config", "changes_logits", "fitted", "reason"),
    [
        ("qwen3", {}, False, Kernels("torch_flash", True), ""),
        ("granite", {}, True, Kernels("torch_flash", False), "after the output layer"),
        ("stablelm", {}, False, Kernels("torch_flash", False), "no stablelm layers"),
        ("phi3", family_models.PHI, False, Kernels("torch_flash", False), "part of each head"),
        ("mistral", {"sliding_window": 16}, False, Kernels("sdpa", True), "sliding window"),
        ("qwen3", {"head_dim": 512}, False, Kernels("sdpa", True), "wider than 256"),
    ],
)
def test_a_kernel_that_cannot_serve_is_given_up_aloud_unless_it_was_asked_for(
    caplog, model_type, config, changes_logits, fitted, reason
):
    settings = family_models.SHAPE | {"pad_token_id": 0} | config
    lm = AutoModelForCausalLM.from_config(AutoConfig.for_model(model_type, **settings))
    with caplog.at_level("INFO", "motab_train"):
        assert (
            fit_kernels(Kernels("torch_flash", True), from_overrides([]), lm, changes_logits)
            == fitted
        )
    if reason:
        assert reason in caplog.text
        asked = from_overrides(["train.liger=true", "train.attention=flash_attention_2"])
        with pytest.raises(UserError, match=reason):
            fit_kernels(Kernels("torch_flash", True), asked, lm, changes_logits)


@pytest.mark.slow
def test_ligers_loss_under_the_interpreter_equals_ours():
    assert "equal" in support.run("liger", module="rank_programs", TRITON_INTERPRET="1")
