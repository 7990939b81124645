"""Losses that never hold a whole pack's logits.

Each takes the output layer, the hidden states at a batch's `rows`, and the batch, and returns a
sum over tokens. It computes the logits of a few rows at a time, and their gradient at once.
"""

from collections.abc import Callable

import torch
from torch.autograd.function import FunctionCtx
from torch.nn.functional import linear

from motab_train.planning.memory import LOSS_LOGITS
from motab_train.training.divergences import EMPTY, Divergence, renormalised_reverse_kl
from motab_train.training.families import LogitTransform
from motab_train.training.samples import Batch

# Given a chunk's float32 logits and its rows, returns its loss, and overwrites the logits with
# their gradient.
_Objective = Callable[[torch.Tensor, slice], torch.Tensor]
_TRANSFORM_COPIES = 6  # of a chunk's logits, which autograd holds for a soft cap
_LEAST_REST = 1e-7  # of the teacher's mass; float32 log-probabilities cannot tell less from none


def cross_entropy(
    output_layer: torch.nn.Linear, hidden: torch.Tensor, batch: Batch
) -> torch.Tensor:
    targets = batch.targets[:, None]

    def objective(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        logits -= logits.amax(-1, keepdim=True)
        target_logits = logits.gather(1, targets[rows])
        logits.exp_()
        norms = logits.sum(-1, keepdim=True)
        # The gradient is the softmax, less 1 at the target.
        logits.div_(norms)
        logits.scatter_add_(1, targets[rows], -torch.ones_like(norms))
        return (norms.log() - target_logits).sum()

    return _sum_over_chunks(objective, output_layer, hidden)


def liger_cross_entropy(
    output_layer: torch.nn.Linear, hidden: torch.Tensor, batch: Batch
) -> torch.Tensor:
    """The same as `cross_entropy`, by Liger's fused GPU kernel."""
    from liger_kernel.transformers import LigerFusedLinearCrossEntropyLoss

    if not len(hidden):  # a stretch of a pack may train no token, and Liger would divide by 0
        return cross_entropy(output_layer, hidden, batch)
    loss = LigerFusedLinearCrossEntropyLoss(reduction="sum", accum_dtype=torch.float32)
    return loss(output_layer.weight, hidden, batch.targets, output_layer.bias)


def soft_loss(
    output_layer: torch.nn.Linear,
    hidden: torch.Tensor,
    batch: Batch,
    divergence: Divergence,
    cross_entropy_weight: float = 0.0,
) -> torch.Tensor:
    """`divergence` for each token that has a soft target, and cross-entropy for the others.

    Either depends on the logits only through k + 2 numbers: those of the teacher's k tokens, the
    log-sum-exp of the rest, and that of the trained token. Autograd sees no more than these, so
    the passes over the logits are those of cross-entropy. The rest is summed, never found by
    subtraction, and so stays exact when the student has next to no mass there.
    """
    top_ids, top_logprobs = batch.top_ids, batch.top_logprobs
    if top_ids is None or top_logprobs is None:
        return cross_entropy(output_layer, hidden, batch)
    targets = batch.targets[:, None]

    def objective(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        # The teacher's embedding may be padded further than the student's. Such ids join the rest.
        absent = (top_ids[rows] >= logits.shape[1]) | top_logprobs[rows].isneginf()
        ids = top_ids[rows].masked_fill(absent, 0)
        teacher = _with_rest(top_logprobs[rows].masked_fill(absent, -torch.inf))
        target_logits = logits.gather(1, targets[rows])
        top_logits = logits.gather(1, ids)

        # The log-sum-exp of the rest, in place: the teacher's tokens are set to -inf.
        logits.scatter_add_(1, ids, torch.zeros_like(top_logits).masked_fill(~absent, -torch.inf))
        peak = logits.amax(-1, keepdim=True)
        empty = torch.cat([absent, peak.isneginf()], dim=1)
        peak.clamp_(min=EMPTY)
        logits.sub_(peak).exp_()
        # Unless the rest is empty, its peak alone contributes 1.
        norms = logits.sum(-1, keepdim=True).clamp_(min=1)
        rest_logits = peak + norms.log()

        with torch.enable_grad():
            summary = torch.cat([top_logits, rest_logits, target_logits], dim=1).requires_grad_()
            value = _loss_of_summary(summary, teacher, empty, divergence, cross_entropy_weight)
        [d_summary] = torch.autograd.grad(value, summary)
        d_top, d_rest, d_target = d_summary.split([ids.shape[1], 1, 1], dim=1)

        # The rest's gradient is shared among its tokens by their softmax.
        logits.mul_(d_rest / norms)
        logits.scatter_add_(1, ids, d_top)
        logits.scatter_add_(1, targets[rows], d_target)
        return value.detach()

    return _sum_over_chunks(objective, output_layer, hidden)


def _loss_of_summary(
    summary: torch.Tensor,
    teacher: torch.Tensor,
    empty: torch.Tensor,
    divergence: Divergence,
    cross_entropy_weight: float,
) -> torch.Tensor:
    """`summary` has the student's k + 2 logits for each token.

    Its first k + 1 columns are the outcomes: the teacher's tokens, and the rest. `teacher` has
    their log-probabilities, and `empty` marks those that have no token in them.
    """
    outcomes = summary[:, :-1].masked_fill(empty, EMPTY)
    log_norms = outcomes.logsumexp(-1, keepdim=True)
    cross_entropies = log_norms[:, 0] - summary[:, -1]
    is_soft = ~empty[:, :-1].all(-1)
    value = cross_entropies[~is_soft].sum() + cross_entropy_weight * cross_entropies[is_soft].sum()
    if not is_soft.any():
        return value
    # A divergence that normalises for itself gets the logits. Its gradient outside the teacher's
    # tokens is then exactly 0, and not rounding noise.
    student = outcomes if divergence is renormalised_reverse_kl else outcomes - log_norms
    student = student.masked_fill(empty, EMPTY)[is_soft]
    teacher = teacher.masked_fill(empty, EMPTY)[is_soft]
    divergences = divergence(student, teacher, cross_entropies[is_soft])
    return value + (1 - cross_entropy_weight) * divergences.sum()


def _with_rest(logprobs: torch.Tensor) -> torch.Tensor:
    """Adds a column for the mass that the others leave."""
    rest = -logprobs.double().logsumexp(-1, keepdim=True).expm1()
    rest_logprobs = rest.clamp(min=_LEAST_REST).log().float()
    return torch.cat([logprobs, rest_logprobs], dim=1)


def _sum_over_chunks(
    objective: _Objective, output_layer: torch.nn.Linear, hidden: torch.Tensor
) -> torch.Tensor:
    logits_per_row = len(output_layer.weight)
    transform = _transform_of(output_layer)
    if transform:
        objective = _before_transform(objective, transform)
        logits_per_row *= _TRANSFORM_COPIES
    chunks = _chunks(len(hidden), logits_per_row)
    return _ChunkedLoss.apply(hidden, output_layer.weight, output_layer.bias, objective, chunks)


class _ChunkedLoss(torch.autograd.Function):
    """Takes the gradients during the forward pass, while each chunk's logits still exist."""

    @staticmethod
    def forward(
        ctx: FunctionCtx,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        bias: torch.Tensor | None,
        objective: _Objective,
        chunks: list[slice],
    ) -> torch.Tensor:
        _, weight_is_trained, bias_is_trained, _, _ = ctx.needs_input_grad  # LoRA freezes both
        total = hidden.new_zeros((), dtype=torch.float32)
        d_hidden = torch.empty_like(hidden)
        d_weight = torch.zeros_like(weight, dtype=torch.float32) if weight_is_trained else None
        d_bias = torch.zeros_like(bias, dtype=torch.float32) if bias_is_trained else None
        for rows in chunks:
            logits = linear(hidden[rows], weight, bias).float()
            total += objective(logits, rows)  # `logits` now holds their gradient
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
    def backward(ctx: FunctionCtx, scale: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        d_hidden, d_weight, d_bias = ctx.gradients
        del ctx.gradients

        def scaled(gradient: torch.Tensor | None) -> torch.Tensor | None:
            if gradient is None:
                return None
            return gradient.mul_(scale).to(d_hidden.dtype)

        return scaled(d_hidden), scaled(d_weight), scaled(d_bias), None, None


def _chunks(rows: int, logits_per_row: int) -> list[slice]:
    size = max(1, LOSS_LOGITS // logits_per_row)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _transform_of(output_layer: torch.nn.Linear) -> LogitTransform | None:
    """What the model does to this layer's output, such as a soft cap. `PackedModel` sets it."""
    return getattr(output_layer, "logit_transform", None)


def _before_transform(objective: _Objective, transform: LogitTransform) -> _Objective:
    """Turns an objective of the model's final logits into one of the output layer's."""

    def chained(logits: torch.Tensor, rows: slice) -> torch.Tensor:
        with torch.enable_grad():
            raw = logits.detach().requires_grad_()
            final = transform(raw)
        d_final = final.detach().clone()
        value = objective(d_final, rows)
        [d_raw] = torch.autograd.grad(final, raw, d_final)
        logits.copy_(d_raw)
        return value

    return chained


def target_logprobs(
    output_layer: torch.nn.Linear, hidden: torch.Tensor, batch: Batch
) -> torch.Tensor:
    """Each target's log-probability in plain PyTorch, and not their sum. For the self-checks."""
    targets = batch.targets[:, None]
    transform = _transform_of(output_layer)

    def of_chunk(rows: slice) -> torch.Tensor:
        logits = linear(hidden[rows], output_layer.weight, output_layer.bias).float()
        if transform:
            logits = transform(logits)
        return logits.log_softmax(-1).gather(1, targets[rows])[:, 0]

    # At least one chunk, since a stretch of a pack may have no target.
    chunks = _chunks(max(1, len(hidden)), len(output_layer.weight))
    return torch.cat([of_chunk(rows) for rows in chunks])
