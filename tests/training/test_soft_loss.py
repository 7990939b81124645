"""Each divergence's value and gradient against plain PyTorch, and where its targets come from."""

from functools import partial

import msgspec
import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

import family_models
import soft_targets
import support
from motab_train.config.recipe import from_overrides
from motab_train.errors import UserError
from motab_train.store.migrations import targets_in_extra
from motab_train.training import loss
from motab_train.training.divergences import load_loss
from motab_train.training.kernels import Kernels
from motab_train.training.model import PackedModel
from motab_train.training.samples import Batch
from soft_targets import BETA, KINDS, as_extra, plain_term, random_targets

CPU = torch.device("cpu")
RENORMALISED = "renormalised_reverse_kl"
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.rpartition(":")[2])


@pytest.fixture(scope="module", params=["tied", "soft cap"])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    if request.param == "tied":
        return support.tiny_qwen(folder, tie_word_embeddings=True)
    caps = dict(final_logit_softcapping=2.0, attn_logit_softcapping=None, initializer_range=0.15)
    config = AutoConfig.for_model("gemma2", **family_models.SHAPE | caps | {"vocab_size": 332})
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return folder


@each_kind
def test_a_pack_gives_the_value_and_gradient_of_its_samples_alone(folder, kind, monkeypatch):
    monkeypatch.setattr(loss, "LOSS_LOGITS", 332 * 18)
    samples = support.random_samples([30, 9, 17])
    targets = [random_targets(samples[0]), None, random_targets(samples[2], top_k=3)]
    model = PackedModel(from_overrides([f"student.model={folder}"]), "float32", Kernels(), CPU)
    reference = AutoModelForCausalLM.from_pretrained(folder)
    divergence = load_loss(kind, BETA)
    loss_function = partial(loss.soft_loss, divergence=divergence, cross_entropy_weight=0.25)
    ours = model.train()(Batch.of_samples(samples, CPU, targets), loss_function)
    pairs = zip(samples, targets, strict=True)
    theirs = sum(soft_targets.plain_loss(reference, *pair, kind, 0.25) for pair in pairs)
    (ours / 3).backward()
    (theirs / 3).backward()
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    for found, expected in zip(model.lm.parameters(), reference.parameters(), strict=True):
        torch.testing.assert_close(found.grad, expected.grad, atol=1e-4, rtol=1e-3)


def test_in_bfloat16_as_the_gpus_test_has_it(tmp_path):
    folder = support.tiny_qwen(tmp_path, initializer_range=0.05)
    soft_targets.check_in_bfloat16(folder, "reverse_kl", "cpu")


def one_token(kind, logits, ids, probabilities):
    """The value, and the gradient of the logits, through an output layer that changes nothing."""
    output_layer = torch.nn.Linear(len(logits), len(logits), bias=False)
    output_layer.weight.data = torch.eye(len(logits))
    hidden = torch.tensor([logits], dtype=torch.float32, requires_grad=True)
    top = torch.tensor([ids]), torch.tensor([probabilities]).log()
    batch = Batch(torch.tensor([0, 1]), [2], torch.tensor([0]), *top)
    value = loss.soft_loss(output_layer, hidden, batch, load_loss(kind, BETA))
    value.backward()
    return value.item(), hidden.grad[0]


@each_kind
@pytest.mark.parametrize(
    ("logits", "ids", "probabilities"),
    [
        pytest.param([60, 0, 1, 2], [0, 1], [0.6, 0.3], id="the student has no mass in the rest"),
        pytest.param([0, 1, 90, 2], [0, 1], [0.6, 0.3], id="the student has it all there"),
        pytest.param([0, 1, 2], [2, 0, 1], [0.5, 0.25, 0.25], id="there is no other token"),
        pytest.param([0, 1, 2], [7, 0], [0.7, 0.2], id="the student lacks the likeliest"),
    ],
)
def test_the_rest_is_exact_at_the_extremes(kind, logits, ids, probabilities):
    plain = torch.tensor(logits, dtype=torch.float64, requires_grad=True)
    expected = plain_term(kind, plain, np.array(ids), np.log(probabilities))
    expected.backward()
    value, gradient = one_token(kind, logits, ids, probabilities)
    assert value == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(gradient, plain.grad.float(), atol=1e-5, rtol=1e-4)


@each_kind
def test_a_teacher_whose_top_rounds_to_more_than_all_gives_a_finite_loss(kind):
    value, gradient = one_token(kind, [0, 1, 2, 3], [1, 0, 2], [1.0, 1e-7, 0.0])
    assert 0 < value < 17 and gradient.isfinite().all() and gradient[1] < 0


def test_opds_loss_is_the_value_worked_out_by_hand_and_is_blind_to_the_rest():
    # Renormalised, the student has (1/2, 1/2) and the teacher (3/4, 1/4).
    value, gradient = one_token(RENORMALISED, [1, 1, 9], [0, 1], [0.6, 0.2])
    assert value == pytest.approx(0.5 * np.log(2 / 3) + 0.5 * np.log(2))
    assert gradient.tolist() == [pytest.approx(-np.log(3) / 4), pytest.approx(np.log(3) / 4), 0]


def with_top_tokens(sample, positions, top_k=6):
    """Each row's first id is the position that it was made for."""
    ids = np.add.outer(positions, np.arange(top_k)).astype("<i4")
    logprobs = np.broadcast_to(-1 - np.arange(top_k, dtype="<f4"), ids.shape)
    return msgspec.structs.replace(sample, extra=as_extra(ids, logprobs))


@pytest.mark.parametrize("length", [8, 10, 14, 31])  # at 8 and 10, either count divides the other's
def test_top_tokens_in_a_sample_with_a_gap_stay_at_their_positions(length):
    [sample] = support.random_samples([length])
    trained = [i for start, end in sample.loss_spans for i in range(start, end)]
    for positions in (range(2, length), trained):
        targets = targets_in_extra(with_top_tokens(sample, positions), RENORMALISED)
        batch = Batch.of_samples([sample], CPU, [targets])
        assert batch.top_ids[:, 0].tolist() == trained and batch.top_ids.shape[1] == 6
    with pytest.raises(UserError, match=f"top tokens for {len(trained) // 2} positions"):
        targets_in_extra(with_top_tokens(sample, trained[: len(trained) // 2]), RENORMALISED)
    with pytest.raises(UserError, match="declares no loss"):
        targets_in_extra(with_top_tokens(sample, trained), "cross_entropy")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def other(): ...", "cannot load.*has no 'mine'"),
        ("def mine(:", "cannot load.*SyntaxError"),
        ("def mine(student, teacher): ...", "takes 2 positional"),
        ("mine = lambda s, t, c: c.mean()", r"shape \[\] for 3 tokens"),
        ("mine = lambda s, t, c: c.detach()", "does not require grad"),
        ("mine = lambda s, t, c: s.log().sum(-1)", "not finite"),
    ],
)
def test_a_users_loss_is_tried_when_it_is_loaded(tmp_path, source, message):
    (tmp_path / "loss.py").write_text(source)
    with pytest.raises(UserError, match=message):
        load_loss(f"{tmp_path}/loss.py:mine")
