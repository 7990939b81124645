"""Losses that never hold a whole pack's logits. Each returns a sum over tokens."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.nn.functional import linear

from motab_train.planning.memory import LOSS_LOGITS
from motab_train.training.divergences import EMPTY, Term, renormalised_reverse_kl
from motab_train.training.families import Tail
from motab_train.training.samples import Batch

# Given a chunk's float32 logits, returns its loss and overwrites them with their gradient.
Objective = Callable[[torch.Tensor, slice], torch.Tensor]
_TAIL_COPIES = 6  # of a chunk's logits, which autograd holds for a soft cap
_LEAST_REST = 1e-7  # of the teacher's mass; float32 log-probabilities cannot tell less from none


def _chunks(rows: int, vocabulary: int) -> Iterator[slice]:
    size = max(1, LOSS_LOGITS // vocabulary)
    return (slice(start, start + size) for start in range(0, rows, size))


def _tail_of(head: torch.nn.Module) -> Tail | None:
    return getattr(head, "tail", None)


def _through(tail: Tail, objective: Objective) -> Objective:
    """The objective of the model's final logits, as one of the output layer's."""

    def chained(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        with torch.enable_grad():
            final = tail(raw := logits.detach().requires_grad_())
        value = objective(d_final := final.detach().clone(), rows)
        logits.copy_(torch.autograd.grad(final, raw, d_final)[0])
        return value

    return chained


class _ChunkedLoss(torch.autograd.Function):
    """Takes the gradients during the forward pass, while each chunk's logits still exist."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        bias: torch.Tensor | None,
        objective: Objective,
        tail: Tail | None,
    ) -> torch.Tensor:
        total = hidden.new_zeros((), dtype=torch.float32)
        d_hidden = torch.empty_like(hidden)
        d_weight, d_bias = (  # under LoRA the output layer is frozen
            torch.zeros_like(tensor, dtype=torch.float32) if needed else None
            for tensor, needed in zip((weight, bias), ctx.needs_input_grad[1:3], strict=True)
        )
        objective = _through(tail, objective) if tail else objective
        for rows in _chunks(len(hidden), len(weight) * (_TAIL_COPIES if tail else 1)):
            logits = linear(hidden[rows], weight, bias).float()
            total += objective(logits, rows)
            d_logits = logits.to(weight.dtype)
            torch.mm(d_logits, weight, out=d_hidden[rows])
            if d_weight is not None and weight.dtype == torch.float32:
                d_weight.addmm_(d_logits.T, hidden[rows])
            elif d_weight is not None:
                d_weight += d_logits.T @ hidden[rows]
            if d_bias is not None:
                d_bias += logits.sum(0)
        ctx.gradients = d_hidden, d_weight, d_bias
        return total

    @staticmethod
    def backward(ctx: Any, scale: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        gradients, dtype = ctx.gradients, ctx.gradients[0].dtype
        del ctx.gradients
        return *(None if g is None else g.mul_(scale).to(dtype) for g in gradients), None, None


def cross_entropy(head: torch.nn.Module, hidden: torch.Tensor, batch: Batch) -> torch.Tensor:
    targets = batch.targets[:, None]

    def objective(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        logits -= logits.amax(-1, keepdim=True)
        chosen = logits.gather(1, targets[rows])
        norms = logits.exp_().sum(-1, keepdim=True)
        logits.div_(norms).scatter_add_(1, targets[rows], -torch.ones_like(norms))
        return (norms.log() - chosen).sum()

    return _ChunkedLoss.apply(hidden, head.weight, head.bias, objective, _tail_of(head))


def soft_loss(
    head: torch.nn.Module,
    hidden: torch.Tensor,
    batch: Batch,
    term: Term,
    cross_entropy_weight: float = 0.0,
) -> torch.Tensor:
    """`term` for each token that has a soft target, and cross-entropy for the others.

    Either depends on the logits only through k + 2 numbers: those of the teacher's tokens, the
    log-sum-exp of the rest, and that of the trained token. Autograd sees no more than these, so
    the passes over the logits are those of cross-entropy. The rest is summed, never found by
    subtraction, and so stays exact when the student has next to no mass there.
    """
    top_ids, top_logprobs, targets = batch.top_ids, batch.top_logprobs, batch.targets[:, None]
    if top_ids is None or top_logprobs is None:
        return cross_entropy(head, hidden, batch)

    def objective(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        # The teacher's embedding may be padded further than the student's. Such ids join the rest.
        absent = (top_ids[rows] >= logits.shape[1]) | top_logprobs[rows].isneginf()
        ids = top_ids[rows].masked_fill(absent, 0)
        chosen, top = logits.gather(1, targets[rows]), logits.gather(1, ids)
        logits.scatter_add_(1, ids, torch.zeros_like(top).masked_fill(~absent, -torch.inf))
        peak = logits.amax(-1, keepdim=True)
        empty = torch.cat([absent, peak.isneginf()], dim=1)
        # Unless the rest is empty, its peak alone contributes 1.
        norms = logits.sub_(peak.clamp_(min=EMPTY)).exp_().sum(-1, keepdim=True).clamp_(min=1)
        teacher = _with_rest(top_logprobs[rows].masked_fill(absent, -torch.inf))
        with torch.enable_grad():
            few = torch.cat([top, peak + norms.log(), chosen], dim=1).requires_grad_()
            outcomes = few[:, :-1].masked_fill(empty, EMPTY)
            total = outcomes.logsumexp(-1, keepdim=True)
            hard, soft = total[:, 0] - few[:, -1], ~absent.all(-1)
            value = hard[~soft].sum() + cross_entropy_weight * hard[soft].sum()
            if soft.any():
                # Without the shift its gradient outside the top is 0, and not rounding noise.
                shifted = outcomes if term is renormalised_reverse_kl else outcomes - total
                q, p = (side.masked_fill(empty, EMPTY)[soft] for side in (shifted, teacher))
                value = value + (1 - cross_entropy_weight) * term(q, p, hard[soft]).sum()
        d_top, d_rest, d_chosen = torch.autograd.grad(value, few)[0].split([ids.shape[1], 1, 1], 1)
        logits.mul_(d_rest / norms)
        logits.scatter_add_(1, ids, d_top).scatter_add_(1, targets[rows], d_chosen)
        return value.detach()

    return _ChunkedLoss.apply(hidden, head.weight, head.bias, objective, _tail_of(head))


def _with_rest(logprobs: torch.Tensor) -> torch.Tensor:
    """Adds a column for the mass that the others leave."""
    rest = -logprobs.double().logsumexp(-1, keepdim=True).expm1()
    return torch.cat([logprobs, rest.clamp(min=_LEAST_REST).log().float()], dim=1)


def liger_cross_entropy(head: torch.nn.Module, hidden: torch.Tensor, batch: Batch) -> torch.Tensor:
    from liger_kernel.transformers import LigerFusedLinearCrossEntropyLoss

    if not len(hidden):  # a stretch of a pack may train no token, and Liger would divide by 0
        return cross_entropy(head, hidden, batch)
    loss = LigerFusedLinearCrossEntropyLoss(reduction="sum", accum_dtype=torch.float32)
    return loss(head.weight, hidden, batch.targets, head.bias)


def target_logprobs(head: torch.nn.Module, hidden: torch.Tensor, batch: Batch) -> torch.Tensor:
    """Each target's log-probability, for the self-checks."""
    targets, tail = batch.targets[:, None], _tail_of(head) or (lambda logits: logits)
    return torch.cat(
        [
            tail(linear(hidden[rows], head.weight, head.bias).float())
            .log_softmax(-1)
            .gather(1, targets[rows])[:, 0]
            for rows in _chunks(max(1, len(hidden)), len(head.weight))
        ]
    )
