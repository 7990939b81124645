"""Random soft targets, and each loss in float64 from whole distributions, a token at a time."""

import base64
from functools import partial

import numpy as np
import torch

import support
from motab_train.store.targets import Targets

EXAMPLE = f"{support.ROOT}/examples/loss.py:by_confidence"
KINDS = ["forward_kl", "reverse_kl", "jsd", EXAMPLE]
BETA = 0.3


def random_targets(sample, top_k=8, vocabulary=360):
    """Every fifth token has none, and the teacher has more tokens than our tiny students."""
    mask = np.arange(len(sample.token_ids)) % 5 != 4
    draw = torch.Generator().manual_seed(len(mask))
    top = (2 * torch.randn(mask.sum(), vocabulary, generator=draw)).log_softmax(-1).topk(top_k)
    return Targets(mask, top.indices.int().numpy(), top.values.numpy())


def kl(a, b):
    return (a * (a / b).log()).sum()


def plain_term(kind, logits, ids, logprobs):
    known = ids < len(logits)
    everything = logits.double().softmax(-1)
    others = np.ones(len(logits), bool)
    others[ids[known]] = False
    p = torch.tensor(logprobs[known]).double().exp()
    q = everything[ids[known]]
    if kind == "renormalised_reverse_kl":
        return kl(q / q.sum(), p / p.sum())
    sure = p.max()
    if others.any():
        p = torch.cat([p, 1 - p.sum()[None]])
        q = torch.cat([q, everything[others].sum()[None]])
    m = BETA * p + (1 - BETA) * q
    return {
        "forward_kl": kl(p, q),
        "reverse_kl": kl(q, p),
        "jsd": BETA * kl(p, m) + (1 - BETA) * kl(q, m),
        EXAMPLE: sure * kl(q, p) + (1 - sure) * kl(p, q),
    }[kind]


def plain_loss(model, sample, targets, kind, weight=0.0):
    """The sum over one sample's trained tokens."""
    logits = model(torch.tensor([sample.token_ids])).logits[0]
    total = 0
    for position in (i for start, end in sample.loss_spans for i in range(start, end)):
        term = -logits[position - 1].double().log_softmax(-1)[sample.token_ids[position]]
        if targets and targets.mask[position]:
            row = targets.mask[:position].sum()
            soft = plain_term(kind, logits[position - 1], targets.ids[row], targets.logprobs[row])
            term = (1 - weight) * soft + weight * term
        total += term
    return total


def as_extra(ids, logprobs):
    """`opd`'s top tokens as stored runs of release 0.3 have them, in the sample itself."""
    arrays = {"top_ids": ids.astype("<i4"), "top_logprobs": logprobs.astype("<f4")}
    return {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()}


def check_in_bfloat16(folder, kind, device):
    """A pack's loss and gradient on `device`, against float32 on the CPU."""
    from transformers import AutoModelForCausalLM

    from motab_train.config.recipe import from_overrides
    from motab_train.training import divergences, kernels, loss, model, samples

    device, pack = torch.device(device), support.random_samples([60, 7, 29])
    targets = list(map(random_targets, pack))
    reference = AutoModelForCausalLM.from_pretrained(folder)
    expected = sum(plain_loss(reference, *pair, kind) for pair in zip(pack, targets, strict=True))
    expected.backward()
    recipe = from_overrides([f"student.model={folder}"])
    chosen = kernels.choose_kernels(recipe.train, device.type == "cuda", "bfloat16")
    packed = model.PackedModel(recipe, "bfloat16", chosen, device).to(device).train()
    soft_loss = partial(loss.soft_loss, divergence=divergences.load_loss(kind, BETA))
    found = packed(samples.Batch.of_samples(pack, device, targets), soft_loss)
    found.backward()
    assert abs(found.item() / expected.item() - 1) < 0.02
    for ours, theirs in zip(packed.lm.parameters(), reference.parameters(), strict=True):
        assert (ours.grad.float().cpu() - theirs.grad).norm() < 0.1 * theirs.grad.norm()
